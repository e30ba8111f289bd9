"""Every experiment and every kind of split, on small data, with the audit and the report on."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import premov
from premov.config.presets import preset_names
from premov.evaluation.audit import controls
from premov.reporting.terminal import print_run

SFREQ = 160
ALL_ON = {"audit": True, "report": True, "checkpoint_dir": None, "trainer.max_epochs": 2}
# The simulator's keys and the settings that make an experiment small. A new one runs as it is.
SMALL = {
    "bradberry": ({"task": "centre_out", "n_trials": 10}, {"split.n_folds": 2}),
    "clauzel": (
        {"task": "joystick", "n_trials": 40},
        {
            "classify.n_directions": 4,
            "classify.n_permutations": 3,
            "split.n_folds": 2,
            "split.repeats": 2,
        },
    ),
    "gunay": (
        {"task": "fast_slow_rest", "n_runs": 4, "n_trials": 4},
        {"split.repeats": 2, "classify.block_folds": 4},
    ),
    "heger": ({"task": "pouring", "n_trials": 8}, {"split.n_folds": 2}),
}
# Each preset of conf/split as it is, and then the keys that change a split's kind.
SPLITS = [
    *((name, {}) for name in preset_names("split") if name != "all"),
    ("holdout", {"split.shuffle": True, "split.repeats": 2, "split.by": "block"}),
    ("kfold", {"split.shuffle": True, "split.repeats": 2, "split.train_minutes": 0.4}),
    ("holdout", {"pool": True}),
    ("kfold", {"pool": True, "split.val_subjects": True, "split.train_minutes": 0.4}),
    ("leave_one_run_out", {"pool": True, "split.val_subjects": True}),
]
MODELS = {
    "ridge": {"preprocess": "causal"},
    "csp_lda": {"preprocess": "rhythms"},
}


def imagined_fists(n_subjects):
    """Return cued recordings without trials, in which the noise at the cap's rim tells the cue."""
    channels = list(premov.configure(experiment="imagery").preprocess.channels)
    left, right = ([channels.index(f"{row}{n}") for row in ("FC", "C", "CP")] for n in (5, 6))
    recordings = []
    for subject in range(1, n_subjects + 1):
        rng = np.random.default_rng(subject)
        cues = np.c_[np.zeros(24), rng.permuted(np.tile([-1, 1], (12, 1)), axis=1).ravel()]
        side = np.repeat(cues.ravel(), 3 * SFREQ)
        eeg = rng.normal(size=(len(channels), len(side)))
        eeg[left] *= 1 + (side < 0)
        eeg[right] *= 1 + (side > 0)
        raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(channels, SFREQ, "eeg"), verbose="error")
        targets = premov.Targets(np.array([np.abs(side), side]), ("active", "side"), ("", ""))
        recordings.append(premov.Recording(raw, f"S{subject}", "R1", "R1", targets, simulated=True))
    return premov.InMemory(recordings=tuple(recordings))


def labelled_reaches(n_subjects):
    """Return two runs each, in which C3 carries x, and the power at C4 tells the trial's class."""
    channels = ["Fp1", "Fp2", "T7", "T8", "C3", "Cz", "C4", "Pz"]
    trials = tuple(
        premov.Trial(i + 1, 2 + 3 * i, 4 + 3 * i, "ab"[i % 2], str(i // 2)) for i in range(16)
    )
    recordings = []
    for subject, run in np.ndindex(n_subjects, 2):
        rng = np.random.default_rng([subject, run])
        eeg = rng.laplace(size=(len(channels), 52 * SFREQ))
        for trial in trials[::2]:
            eeg[6, trial.start_s * SFREQ : trial.stop_s * SFREQ] *= 2
        x = gaussian_filter1d(rng.normal(size=(1, eeg.shape[1] + 16)), 0.12 * SFREQ)
        eeg[4] += x[0, 16:] / x.std()
        raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(channels, SFREQ, "eeg"), verbose="error")
        targets = premov.Targets(5 * x[:, :-16] / x.std(), ("x",), ("cm",))
        names = f"S{subject + 1}", f"R{run + 1}", f"R{run + 1}"
        recordings.append(premov.Recording(raw, *names, targets, trials, simulated=True))
    return premov.InMemory(recordings=tuple(recordings))


def check_complete(run, subjects):
    """Assert that each subject was tested, audited and plotted, and that each decoder loads."""
    assert run.manifest.status == "finished"
    tested = run.table("results").query("split == 'test'")
    audited = run.table("chance" if run.manifest.classes else "audit")
    assert set(tested.subject) == set(subjects)
    rows = list(zip(audited.subject, audited.target, strict=True))
    assert sorted(rows) == sorted(set(zip(tested.subject, tested.target, strict=True)))
    if not run.manifest.classes:
        assert audited[["r", "linear_r", "causal_r", "model_r"]].notna().all(axis=None)

    assert run.checkpoints
    for file in run.checkpoints:
        targets = premov.load_decoder(file).targets
        assert targets and set(targets) <= {*run.manifest.targets, *run.manifest.classes}
    figure = "confusions" if run.manifest.classes else "trajectories"
    page = (run.path / "report.html").read_text(encoding="utf-8")
    for subject in subjects:
        assert (run.path / f"figures/{subject}_{figure}.png").stat().st_size > 0
        assert f"Subject {subject}" in page


@pytest.fixture
def every_control(monkeypatch):
    """Run the muscle control even where the edge of the cap does not matter to the decoder."""
    monkeypatch.setattr(controls, "_MIN_EDGE_DROP", -np.inf)


@pytest.mark.parametrize("experiment", preset_names("experiment"))
def test_an_experiment_is_audited_stored_and_reported(experiment, capsys):
    data, changes = SMALL.get(experiment, ({}, {}))
    dataset = premov.open_dataset(
        "simulated", **{"n_subjects": 1, "n_runs": 1, "n_trials": 12} | data
    )
    if experiment == "imagery":
        dataset, changes = imagined_fists(2), {"trainer.max_epochs": 12, "trainer.batch_size": 4}
    settings = premov.configure(experiment=experiment).replace(ALL_ON | changes)
    run = premov.train(dataset, settings, "run")
    check_complete(run, dataset.chosen_subjects())
    print_run(run)
    assert "report.html" in capsys.readouterr().out
    if experiment == "imagery":  # one subject only trains, and the other only validates
        audit = run.table("audit")
        assert (audit.muscle_r > 0.5).all()
        assert set(run.table("results").query("split == 'val'").subject) < set(audit.subject)


@pytest.mark.usefixtures("every_control")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("split", "changes"), SPLITS, ids=["-".join([name, *changes]) for name, changes in SPLITS]
)
def test_a_split_is_audited_stored_and_reported(split, changes, model):
    more = {"preprocess.ica": "none", "split.n_folds": 2}
    if model == "csp_lda":
        more |= {"classify.course_s": 1, "classify.n_permutations": 3, "classify.block_folds": 2}
    settings = premov.configure(model=model, split=split, **MODELS[model])
    settings = settings.replace(ALL_ON | more | changes)
    dataset = labelled_reaches(2 if settings.is_pool else 1)
    run = premov.train(dataset, settings, "run")
    check_complete(run, dataset.chosen_subjects())
    if model == "csp_lda":
        course = run.table("course")
        assert set(course.subject) == set(dataset.chosen_subjects())
        assert course.groupby("subject").accuracy.mean().min() > 0.8
    else:
        audit = run.table("audit")
        assert (audit.r > 0.8).all() and (audit.linear_r > 0.8).all()
        assert (audit.muscle_r.abs() < 0.5).all()


@pytest.mark.usefixtures("every_control")
@pytest.mark.parametrize("model", MODELS)
def test_a_stored_decoder_is_audited_and_reported_on_all_trials(model, quick):
    first, second = labelled_reaches(1).recordings
    settings = quick({"preprocess.ica": "none"}, model=model, **MODELS[model])
    source = premov.train(premov.InMemory(recordings=(first,)), settings, "source")
    settings = replace(premov.configure(split="all"), checkpoint_dir=None)
    run = premov.evaluate(source.path, premov.InMemory(recordings=(second,)), "run", settings)
    check_complete(run, ["S1"])
    assert run.table("predictions").trial.nunique() == 16
