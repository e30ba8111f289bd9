"""Awkward sets of labelled trials, in EEG that is pure noise."""

import mne
import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score

import premov
from premov.notes import Code
from premov.storage.run_folder import find_notes


def noise(labels, subject=1, run=1, length_s=1.0, more=(), total_s=None):
    n = round(100 * (total_s or 3 * len(labels)))
    eeg = 1e-5 * np.random.default_rng([subject, run]).normal(size=(4, n))
    raw = mne.io.RawArray(
        eeg, mne.create_info(["C3", "Cz", "C4", "Pz"], 100, "eeg"), verbose="error"
    )
    marks = [*((3 * i, length_s, label) for i, label in enumerate(labels)), *more]
    raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)), emit_warning=False)
    return premov.from_raw(raw, subject=subject, run=run, classes=sorted(set(labels)))


@pytest.fixture
def train(quick):
    def run(recordings, split="holdout"):
        settings = quick(model="csp_lda", preprocess="rhythms", split=split)
        return premov.train(premov.InMemory(recordings=recordings), settings, "run")

    return run


def balanced(run):
    return run.table("results").query("split == 'test' and metric == 'balanced_accuracy'").value


def test_folds_of_one_class_each_do_not_inflate_balanced_accuracy(train):
    run = train([noise(c * 8, run=i) for i, c in enumerate("aaaaaabb")], "leave_one_run_out")
    decoded = run.table("predictions")
    expected = balanced_accuracy_score(decoded.label, decoded.label_pred)
    assert balanced(run).tolist() == [pytest.approx(expected)]


def test_a_class_that_is_never_tested_is_named(train):
    run = train([noise("a" * 12), noise("b" * 12, run=2)])
    assert balanced(run).isna().all()
    assert run.table("notes").query("kind == 'warning'").code.tolist() == [str(Code.CLASS_UNTESTED)]
    assert find_notes(run, Code.CLASS_UNTESTED)[0][1].fields == {"label": "a"}


def test_truncated_and_bad_trials_are_left_out_and_shorten_nothing(train):
    more = [(3.5, 3, "BAD_move"), (20, 0, "boundary")]
    run = train([noise("ab" * 10, more=more, total_s=57.2)])
    assert premov.load_decoder(run.path).epoch_samples == 100
    notes = [note for _, note in find_notes(run, Code.TRIAL_DROPPED, Code.UNKNOWN_CLASS)]
    dropped = [(note.fields["recording"], note.fields["trial"]) for note in notes]
    assert dropped == [("1", 2), ("1", 3), ("1", 20)]


@pytest.mark.parametrize("other", [{"labels": "abc" * 6, "length_s": 2}, {"labels": "ab" * 6}])
def test_subjects_with_other_epochs_or_classes_are_not_pooled(train, other):
    with pytest.raises(premov.PremovError, match=r"Subject 2 has .*, but subject 1 has"):
        train([noise("abc" * 6), noise(subject=2, **other)], "leave_one_subject_out")
