"""Changed data invalidates the cached signals and the finished runs."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import pytest
import xxhash
import yaml
from optuna import load_study
from optuna.storages.journal import JournalFileBackend, JournalStorage

import premov
from premov import PremovError
from premov.cli.main import main
from premov.datasets.files import Files
from premov.folds.data_hashes import subject_hash
from premov.folds.loading import load_subject
from premov.preprocessing import cache

SEARCH = {"model": {"alpha": {"choices": [1, 10]}}}


@pytest.fixture
def settings(quick, tmp_path, monkeypatch):
    monkeypatch.setenv("PREMOV_CACHE", str(tmp_path / "cache"))
    return quick({"preprocess.ica": "none"}, model="ridge")


@pytest.fixture
def save(planted):
    def save(name, seed=0, **options):
        recording = planted(n_runs=1, seed=seed).recordings[0]
        info = mne.create_info(["x", "y"], recording.sfreq, "misc")
        hand = mne.io.RawArray(recording.targets.values, info, verbose="error")
        raw = recording.raw.add_channels([hand], force_update_info=True)
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        raw.save(name, overwrite=True, verbose="error", **options)

    return save


@pytest.fixture
def hashed(monkeypatch):
    """Count how often each recording is read for its hash."""
    counts, fingerprint = Counter(), cache.fingerprint

    def counting(*parts):
        counts.update(p.as_posix() for p in parts if isinstance(p, Path) and p.suffix != ".py")
        return fingerprint(*parts)

    monkeypatch.setattr(cache, "fingerprint", counting)
    return counts


def lab(subject="A"):
    return premov.open_dataset("files", root="lab", targets=["x", "y"], subjects=[subject])


def test_jobs_hash_only_what_they_read_and_only_once(save, settings, hashed):
    save("lab/A/1_raw.fif")
    save("lab/B/1_raw.fif")
    Path("lab/A/1_raw.mp4").write_text("a video of the session")
    premov.train(lab(), settings, "one")
    premov.train(lab(), settings.replace({"window.lag_ms": 50}), "two")
    assert hashed == {"lab/A/1_raw.fif": 1}
    main(["cache", "--clear"])
    premov.train(lab(), settings.replace({"cache": False}), "three")
    assert hashed == {"lab/A/1_raw.fif": 2}
    assert not list(cache.cache_folder().iterdir())


def test_a_cache_that_cannot_be_written_still_notices_a_change(save, settings):
    Path("cache").write_text("a file, not a folder")
    save("lab/A/1_raw.fif")
    premov.train(lab(), settings, "run")
    save("lab/A/1_raw.fif", seed=1)
    with pytest.raises(PremovError, match=r"has since changed .* subject A"):
        premov.train(lab(), settings, "run")


def test_a_corrected_reader_gets_neither_cached_signals_nor_the_old_run(save, settings):
    save("lab/A/1_raw.fif")
    bads = []

    @dataclass(frozen=True, kw_only=True)
    class Mine(Files):
        def load(self, subject):
            (recording,) = super().load(subject)
            recording.raw.info["bads"] = bads
            return [recording]

    mine = Mine(root=Path("lab"), targets=("x", "y"))
    assert "Pz" in premov.train(mine, settings, "run").manifest.channels
    premov.train(mine, settings, "run")
    bads.append("Pz")
    assert "Pz" not in load_subject(mine, "A", settings, False)[0].layout.eeg
    with pytest.raises(PremovError, match="has since changed"):
        premov.train(mine, settings, "run")


def test_every_part_of_a_recording_in_memory_counts(planted):
    first = planted(n_runs=1).recordings[0]
    marked, info = first.raw.copy(), mne.create_info(first.raw.ch_names, 250, "eeg")
    marked.info["bads"] = ["Pz"]
    raws = [
        marked,
        first.raw.copy().rename_channels({"Pz": "Oz"}),
        first.raw.copy().set_channel_types({"Fp1": "eog"}),
        first.raw.copy().set_annotations(mne.Annotations(1, 1, "bad")),
        first.raw.copy().set_annotations(mne.Annotations(1, 2, "bad")),
        first.raw.copy().set_annotations(mne.Annotations(1, 2, "good")),
        mne.io.RawArray(first.raw.get_data(), info, verbose="error"),
    ]
    changes = [{"raw": raw} for raw in raws]
    changes += [{"run": "9"}, {"name": "9"}, {"start_s": 0.5}, {"simulated": False}]
    changes += [{"targets": replace(first.targets, **{k: ("a", "b")})} for k in ("names", "units")]
    changes += [{"trials": first.trials[1:]}, {}]

    def hash_of(recording):
        return subject_hash(premov.InMemory(recordings=[recording]), "S1", remember=True)

    assert len({hash_of(replace(first, **change)) for change in changes}) == len(changes)
    assert hash_of(first) == hash_of(planted(n_runs=1).recordings[0])


@pytest.mark.parametrize("source", ["bids", "files"])
@pytest.mark.parametrize(
    ("name", "is_read"),
    [
        ("sub-01/eeg/sub-01_task-reach_channels.tsv", True),
        ("sub-01/sub-01_scans.tsv", True),
        ("sub-01/motion/sub-01_task-reach_tracksys-a_motion.tsv", True),
        ("task-reach_motion.json", True),
        ("sub-01/eeg/sub-01_task-rest_events.tsv", False),
        ("sub-02/sub-02_scans.tsv", False),
        ("participants.tsv", False),
    ],
)
def test_a_bids_recording_is_known_by_its_sidecars_too(source, name, is_read):
    for file in (Path("bids/sub-01/eeg/sub-01_task-reach_eeg.edf"), Path("bids", name)):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("before")
    dataset = premov.open_dataset(source, root="bids", targets=["x"])
    (subject,) = dataset.find_subjects()
    before = subject_hash(dataset, subject, remember=False)
    Path("bids", name).write_text("after")
    assert (subject_hash(dataset, subject, remember=False) != before) == is_read


def test_a_later_part_of_a_recording_counts_whatever_its_name():
    raw = mne.io.RawArray([[0.0] * 500_000], mne.create_info(1, 1000, "eeg"), verbose="error")
    Path("lab").mkdir()
    parts = raw.save("lab/a_eeg.fif", split_size="2MB", split_naming="bids", verbose="error")
    files = premov.open_dataset("files", root="lab").files("lab")
    assert len(parts) > 1
    assert [file.name for file in files] == [part.name for part in parts]


def as_first_released(config, *files):
    """Rewrite a config as the first release stored it, with one hash of all the files."""
    digest = xxhash.xxh3_128()
    for file in map(Path, files):
        digest.update(file.read_bytes() + repr((file.name, file.stat().st_size)).encode())
    return config | {"data_files": digest.hexdigest()}


def test_an_older_run_is_the_same_run_until_its_files_change(save, settings, caplog):
    save("lab/A/1_raw.fif")
    Path("lab/A/1_raw.mp4").write_text("hashed then, though never read")
    run = premov.train(lab(), settings, "run")
    older = as_first_released(run.config, "lab/A/1_raw.fif", "lab/A/1_raw.mp4")
    Path("run/config.yaml").write_text(yaml.safe_dump(older))
    assert premov.train(lab(), settings, "run").config == older
    assert "older premov" not in caplog.text
    new = premov.train(lab(), settings.replace({"model": {"name": "mlr"}}), "new")
    comparison = premov.compare([run.path, new.path])
    assert (comparison.settings, len(comparison.differences)) == ((), 2)
    written = Path("lab/A/1_raw.fif").stat()
    save("lab/A/1_raw.fif", seed=1)
    os.utime("lab/A/1_raw.fif", ns=(written.st_atime_ns, written.st_mtime_ns))
    with pytest.raises(PremovError, match="has since changed"):
        premov.train(lab(), settings, "run")


def test_an_older_study_resumes_with_a_warning_if_a_change_could_hide(planted, settings, caplog):
    run = premov.tune(planted(n_runs=1), settings, "run", SEARCH, n_trials=1)
    storage = JournalStorage(JournalFileBackend("run/study.log"))
    study = load_study(study_name=None, storage=storage)
    study.set_user_attr("config", as_first_released(study.user_attrs["config"]))
    for file in [*run.path.glob("*.csv"), run.path / "run.json", run.path / "config.yaml"]:
        file.unlink()
    assert (
        len(premov.tune(planted(n_runs=1), settings, "run", SEARCH, n_trials=2).table("tuning"))
        == 2
    )
    assert len(study.trials) == 2
    assert "recorded too little" in caplog.text


def test_a_folder_that_lacks_a_data_key_has_its_default(save, settings):
    save("lab/A/one_raw.fif")
    premov.train(lab(), settings, "old")
    premov.train(lab(), settings, "new")
    file = Path("old/config.yaml")
    stored = yaml.safe_load(file.read_text())
    for key in ("sfreq", "eeg_unit", "stream", "where", "min_likelihood"):
        del stored["data"][key]
    file.write_text(yaml.safe_dump(stored))
    premov.train(lab(), settings, "old")
    assert yaml.safe_load(file.read_text()) == stored
    assert premov.compare(["old", "new"]).settings == ()
    with pytest.raises(PremovError, match=r"other settings \(data\)"):
        premov.train(replace(lab(), min_likelihood=0.9), settings, "old")
