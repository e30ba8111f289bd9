"""Loading the data of a suggested command, and plotting what it would train on."""

from collections.abc import Sequence
from pathlib import Path

from premov.datasets.base import Dataset
from premov.datasets.opening import open_dataset
from premov.errors import PremovError
from premov.inspection.facts import Inspection
from premov.inspection.suggested_command import Keys, train_command
from premov.notes import listing
from premov.preprocessing.timeline import raw_timeline
from premov.recording import Recording

_TASK_KEYS = ("kinematics", "targets", "classes", "epoch_s")
_MAX_SUBJECTS, _MAX_NOTES = 20, 12
_BAD_CHANNEL_CAPTION = (
    " A channel that alone is bad for over a tenth of the time is left out whole instead."
)


def try_loading(keys: Keys) -> list[str]:
    """Load the first subject with these overrides, and return the error or the readers' notes."""
    try:
        dataset = _open_dataset(keys)
        recordings = dataset.load(dataset.chosen_subjects()[0])
    except PremovError as error:
        return [f"The command below needs a change: {error}"]
    notes = []
    for note in dict.fromkeys(note for recording in recordings for note in recording.notes):
        names = [recording.name for recording in recordings if note in recording.notes]
        notes.append(f"{listing(names, 6)}: {note}")
    if len(notes) > _MAX_NOTES:
        return [*notes[:_MAX_NOTES], f"{len(notes) - _MAX_NOTES} more notes"]
    return notes


def write_preview(path: Path, suggestions: Sequence[Keys], files: Sequence[Inspection]) -> None:
    """Write an HTML page with each subject's timeline, followed by each file's facts."""
    from premov.reporting.page import Picture, Section, figure_style, picture, write_page
    from premov.reporting.text_tables import Table
    from premov.reporting.timeline import CAPTION, timeline_figure

    sections, cautions, simulated = [], [file.error for file in files if file.error], False
    with figure_style():
        for keys in suggestions:
            try:
                subjects = _open_dataset(keys).chosen_subjects()
            except PremovError as error:
                cautions.append(str(error))
                continue
            if len(subjects) > _MAX_SUBJECTS:
                cautions.append(f"Only the first {_MAX_SUBJECTS} subjects are drawn.")
            for subject in subjects[:_MAX_SUBJECTS]:
                if recordings := _load_subject(keys, subject, cautions):
                    simulated = simulated or recordings[0].simulated
                    as_features = keys.get("preprocess") == "features"
                    figure = timeline_figure(raw_timeline(recordings, as_features))
                    notes = [
                        f"{recording.name}: {note}"
                        for recording in recordings
                        for note in recording.notes
                    ]
                    parts: list[str | Picture] = [
                        picture(figure, CAPTION + _BAD_CHANNEL_CAPTION),
                        train_command(keys),
                    ]
                    sections.append(Section(f"Subject {subject}", [*parts, *notes[:40]]))
    tables = [
        Table(str(file.path), ["", ""], list(file.facts), "\n".join(file.warnings))
        for file in files
        if not file.error
    ]
    sections.append(Section("Files", tables, folded=bool(sections)))
    write_page(path, "What premov reads", simulated, list(dict.fromkeys(cautions)), sections)


def _load_subject(keys: Keys, subject: str, cautions: list[str]) -> list[Recording]:
    """Load a subject, falling back to the EEG alone if the guessed targets or trials fail."""
    eeg_only_keys = {
        key: value for key, value in keys.items() if key.removeprefix("data.") not in _TASK_KEYS
    }
    for attempt in (keys, eeg_only_keys):
        try:
            return _open_dataset(attempt).load(subject)
        except PremovError as error:
            cautions.append(str(error))
    return []


def _open_dataset(keys: Keys) -> Dataset:
    options: dict[str, object] = {
        key.removeprefix("data."): value for key, value in keys.items() if key.startswith("data.")
    }
    for rate in {"sfreq", "ticks_per_s"} & options.keys():
        options[rate] = float(str(options[rate]))
    if "epoch_s" in options:
        options["epoch_s"] = [float(edge) for edge in keys["data.epoch_s"]]
    return open_dataset(str(keys["data"]), **options)
