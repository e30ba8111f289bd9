"""Trying a suggested command's data, and drawing what it would train on."""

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

_TASK = ("kinematics", "targets", "classes", "epoch_s")
_MOST_SUBJECTS, _MOST_NOTES = 20, 12
_OFTEN_BAD = " A channel that alone is bad for over a tenth of the time is left out whole instead."


def try_loading(keys: Keys) -> list[str]:
    """Why the first subject's data would not load by these keys, or else the notes on it."""
    try:
        dataset = _dataset(keys)
        recordings = dataset.load(dataset.chosen_subjects()[0])
    except PremovError as error:
        return [f"The command below needs a change: {error}"]
    notes = [
        f"{listing([r.name for r in recordings if note in r.notes], 6)}: {note}"
        for note in dict.fromkeys(note for recording in recordings for note in recording.notes)
    ]
    if len(notes) > _MOST_NOTES:
        return [*notes[:_MOST_NOTES], f"{len(notes) - _MOST_NOTES} more notes"]
    return notes


def write_preview(path: Path, suggestions: Sequence[Keys], files: Sequence[Inspection]) -> None:
    """A page with each subject's timeline, and then each file's facts."""
    from premov.reporting.page import Picture, Section, figure_style, picture, write_page
    from premov.reporting.text_tables import Table
    from premov.reporting.timeline import CAPTION, timeline_figure

    sections, cautions, simulated = [], [file.error for file in files if file.error], False
    with figure_style():
        for keys in suggestions:
            try:
                subjects = _dataset(keys).chosen_subjects()
            except PremovError as error:
                cautions.append(str(error))
                continue
            if len(subjects) > _MOST_SUBJECTS:
                cautions.append(f"Only the first {_MOST_SUBJECTS} subjects are drawn.")
            for subject in subjects[:_MOST_SUBJECTS]:
                if recordings := _recordings(keys, subject, cautions):
                    simulated = simulated or recordings[0].simulated
                    figure = timeline_figure(raw_timeline(recordings))
                    notes = [f"{r.name}: {note}" for r in recordings for note in r.notes]
                    parts: list[str | Picture] = [
                        picture(figure, CAPTION + _OFTEN_BAD),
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


def _recordings(keys: Keys, subject: str, cautions: list[str]) -> list[Recording]:
    """If the guessed targets or trials do not load, the EEG is still worth a look."""
    eeg_alone = {
        key: value for key, value in keys.items() if key.removeprefix("data.") not in _TASK
    }
    for attempt in (keys, eeg_alone):
        try:
            return _dataset(attempt).load(subject)
        except PremovError as error:
            cautions.append(str(error))
    return []


def _dataset(keys: Keys) -> Dataset:
    options: dict[str, object] = {
        key.removeprefix("data."): value for key, value in keys.items() if key.startswith("data.")
    }
    if "sfreq" in options:
        options["sfreq"] = float(str(options["sfreq"]))
    if "epoch_s" in options:
        options["epoch_s"] = [float(edge) for edge in keys["data.epoch_s"]]
    return open_dataset(str(keys["data"]), **options)
