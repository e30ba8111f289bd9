"""Channels and samples that are not EEG."""

from dataclasses import replace

import mne
import numpy as np
import pytest

import premov
from premov import InMemory, PremovError
from premov.folds.pooling import pool
from premov.notes import Code
from premov.preprocessing.epochs import prepare_epochs
from premov.preprocessing.prepare import prepare
from premov.preprocessing.screening import find_bad_stretches, judge_channels
from premov.preprocessing.signals import Signals
from premov.preprocessing.spatial import fit_spatial

SFREQ = 200
C3 = 4


@pytest.fixture
def recording(planted):
    """62 s, with a trial from 2 to 4 s, from 5 to 7 s, and so on."""
    return planted(n_runs=1, n_trials=20).recordings[0]


@pytest.fixture
def recipe(quick):
    def make(**keys):
        return quick({f"preprocess.{key}": value for key, value in keys.items()}).preprocess

    return make


def with_eeg(recording, eeg, names=None):
    info = mne.create_info(names or recording.raw.ch_names, SFREQ, "eeg")
    return replace(recording, raw=mne.io.RawArray(eeg, info, verbose="error"))


def with_extra(recording, kind, name="ch9", numbered=True):
    x = recording.targets.values[0]
    n, noise = np.arange(len(x)), np.random.default_rng(0).normal(size=len(x))
    values = {
        "counter": n % 256,
        "clock": 1000 + n / SFREQ,
        "flag": x > 20,
        "held": x[n // 20 * 20] + noise[n // 20],
        "copy": 10 * x + 3,
        "accelerometer in g": 1 + 0.001 * x + 0.004 * noise,
        "gyroscope": 5 * SFREQ * np.gradient(x) + 3 * noise,
        "raw counts": 2000 * noise,
        "eeg": 14 * noise,
    }[kind]
    names = [f"ch{i}" for i in range(1, 9)] if numbered else recording.raw.ch_names
    return with_eeg(recording, np.vstack([recording.raw.get_data(), 1e-6 * values]), [*names, name])


def spoiled(recording, fault):
    """The fault lasts from 11.5 to 12 s, and a loose electrode until 16 s."""
    eeg, during, marks = recording.raw.get_data(), np.s_[2300:2400], None
    if fault == "zeros":
        eeg[:, during] = 0
    elif fault == "held":
        eeg[:, during] = eeg[:, 2300:2301]
    elif fault == "rail":
        eeg[C3, during] = 0.1875
    elif fault == "new level":
        eeg[:, during] = np.nan
        eeg[:, 2400:] += 0.01 * np.arange(8)[:, None]
    elif fault == "annotated":
        eeg[:, during] += 2e-3 * np.hanning(100) * np.arange(8)[:, None]
        marks = mne.Annotations(11.5, 0.5, "BAD_cable")
    elif fault == "loose":
        eeg[C3, 2300:3200] += 6e-4 * np.sin(2 * np.pi * 3 * np.arange(900) / SFREQ)
    changed = with_eeg(recording, eeg)
    changed.raw.set_annotations(marks)
    return changed


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize(
    ("kind", "use"),
    [
        *((kind, "no") for kind in ("counter", "clock", "flag", "held", "copy")),
        *((kind, "unclear") for kind in ("accelerometer in g", "gyroscope", "raw counts")),
        ("eeg", "eeg"),
    ],
)
def test_a_channel_is_judged_by_its_signal(recording, kind, use, numbered):
    verdicts = judge_channels(with_extra(recording, kind, numbered=numbered))
    assert [verdict.use for verdict in verdicts.values()] == ["eeg"] * 8 + [use]


@pytest.mark.parametrize(
    ("name", "use"),
    [("CQ_C3", "no"), ("EQ.C3", "no"), ("AccX", "no"), ("VEOG", "eog"), ("EXG Channel 7", "eeg")],
)
def test_a_channel_built_in_python_is_judged_by_its_name(recording, name, use):
    assert judge_channels(with_extra(recording, "eeg", name))[name].use == use


def test_an_unclear_channel_is_refused_until_the_user_decides(recording, recipe):
    mixed = [with_extra(recording, "gyroscope")]
    with pytest.raises(PremovError, match=r"motion sensor.*preprocess.exclude=\[ch9\]"):
        prepare(mixed, recipe(), "position")
    for choice in (recipe(exclude=["ch9"]), recipe(channels=["ch5"])):
        assert "ch9" not in prepare(mixed, choice, "position").layout.eeg
    chosen = prepare(mixed, recipe(channels=["ch5", "ch9"]), "position")
    assert "ch9" in chosen.layout.eeg
    assert [(note.code, note.item) for note in chosen.notes] == [
        (Code.DOUBTFUL_NAMED_CHANNEL, "ch9")
    ]


def test_a_flag_that_the_user_names_is_an_input_and_costs_no_samples(recording, recipe):
    signals = prepare([with_extra(recording, "flag")], recipe(channels=["ch5", "ch9"]), "position")
    assert "ch9" in signals.layout.eeg
    assert not signals.bad_stretches


@pytest.mark.parametrize("fault", ["zeros", "held", "rail", "new level", "annotated", "loose"])
def test_a_bad_stretch_is_masked_noted_and_kept_out_of_the_filters(recording, recipe, fault):
    slow = recipe(causal=False, band_hz=[0.5, 3])
    clean, signals = (
        prepare([r], slow, "position") for r in (recording, spoiled(recording, fault))
    )
    [(name, stretch)] = signals.bad_stretches
    stop_s, slack_s = (16, 0.5) if fault == "loose" else (12, 0.006)
    assert name == "R1"
    assert 11.5 - slack_s <= stretch.start_s <= 11.5
    assert stop_s <= stretch.stop_s <= stop_s + slack_s
    assert len(stretch.channels) == (1 if fault in ("rail", "loose") else 8)
    assert signals.notes[0].code is Code.BAD_STRETCH
    assert stretch.reason in signals.notes[0].fields["description"]
    assert np.isnan(signals.trials[3].targets[50:125]).all()
    filtered, expected = signals.trials[0].recording, clean.trials[0].recording.band
    assert np.abs(filtered.band - expected)[:, ~filtered.bridged].max() < 20e-6


def test_one_lost_sample_is_found_by_its_jump(recording):
    eeg = recording.raw.get_data() + 4e-3
    eeg[:, 1000] = 1e-7  # a zero, as an EDF's steps round it
    [stretch] = find_bad_stretches(with_eeg(recording, eeg), recording.raw.ch_names)
    assert (stretch.start_s, stretch.stop_s) == (999 / SFREQ, 1002 / SFREQ)


@pytest.mark.parametrize("fault", ["wanders", "hums", "dies"])
def test_an_electrode_that_loses_contact_quietly_is_found(recording, fault):
    eeg, t = recording.raw.get_data(), recording.raw.times[8000:]
    if fault == "dies":
        eeg[C3, 8000:] = eeg[C3].mean() + 1e-7 * np.sin(40 * t)
    else:
        eeg[C3, 8000:] += 4e-4 * np.sin(2 * np.pi * {"wanders": 0.3, "hums": 50}[fault] * t)
    [stretch] = find_bad_stretches(with_eeg(recording, eeg), recording.raw.ch_names)
    assert stretch.channels == ("C3",)
    assert (stretch.start_s, stretch.stop_s) == pytest.approx((40, 62), abs=1.5)


def test_blinks_and_mains_are_not_dropouts(recording):
    t, eeg = recording.raw.times, recording.raw.get_data()
    eeg[:4] += 8e-4 * np.exp(-(((t % 0.7 - 0.35) / 0.08) ** 2)) * (t > 30)
    eeg[6] += 5e-4 * np.sin(2 * np.pi * 50 * t)
    assert not find_bad_stretches(with_eeg(recording, eeg), recording.raw.ch_names)


def test_an_electrode_that_stays_bad_is_left_out_unless_it_is_named(recording, recipe):
    eeg = recording.raw.get_data()
    eeg[C3, 8000:] = 0.1875
    railed = [with_eeg(recording, eeg)]
    without = prepare(railed, recipe(), "position")
    assert [(note.code, note.item) for note in without.notes] == [(Code.CHANNEL_DROPPED, "C3")]
    assert (len(without.layout.eeg), len(without.trials)) == (7, 20)
    named = prepare(railed, recipe(channels=["C3", "C4"]), "position")
    assert (len(named.layout.eeg), len(named.trials)) == (8, 13)


def test_z_scores_are_those_of_the_sound_samples(recording, recipe):
    recording.raw.set_annotations(mne.Annotations(np.arange(2.5, 60, 3), 1.0, "bad"))
    plain = recipe(ica="none")
    signals = prepare([recording], plain, "position")
    affine, _ = fit_spatial(signals.trials, signals.layout, plain, 100, cache=False)
    sound = np.hstack(
        [
            t.recording.band[:, t.start : t.stop][:, ~np.isnan(t.targets[:, 0])]
            for t in signals.trials
        ]
    )
    np.testing.assert_allclose(affine(sound).std(1), 1, rtol=1e-3)


def test_a_classifier_leaves_out_the_epoch(recording, quick):
    trials = tuple(replace(t, label="ab"[t.number % 2]) for t in recording.trials)
    settings = quick(model="csp_lda")
    labelled = replace(spoiled(recording, "zeros"), trials=trials)
    signals = prepare_epochs([labelled], settings.preprocess, settings.classify)
    assert {trial.number for trial in signals.trials} == set(range(1, 21)) - {4}


def test_bad_stretches_survive_the_cache_and_pooling(recording, recipe):
    signals = prepare([spoiled(recording, "rail")], recipe(), "position")
    stored = Signals.from_arrays(signals.to_arrays())
    assert pool([stored, stored], recipe())[0].bad_stretches == 2 * signals.bad_stretches != ()
    assert stored.trials[0].recording.bridged.sum() == 75


def test_a_wrong_unit_is_a_warning_and_two_units_are_refused(recording, recipe):
    microvolts = replace(with_eeg(recording, 1e6 * recording.raw.get_data()), name="R2")
    [note] = prepare([microvolts], recipe(), "position").notes
    assert note.code is Code.IMPLAUSIBLE_UNIT
    assert "data.eeg_unit" in note.fields["remedy"]
    with pytest.raises(PremovError, match="not in one unit"):
        prepare([recording, microvolts], recipe(), "position")


def test_a_stored_decoder_neither_decodes_nor_scores_what_is_not_eeg(
    planted, recording, quick, caplog
):
    settings = quick({"preprocess.ica": "none"}, model="ridge")
    run = premov.train(planted(seed=1), settings, "run")
    decoder, railed = premov.load_decoder(run.path), spoiled(recording, "rail")
    clean, predicted = (premov.predict(decoder, [r]).x for r in (recording, railed))
    assert np.flatnonzero(predicted.isna()).tolist() == [*range(1150, 1225)]
    assert (predicted - clean).abs().max() < clean.std()
    assert "C3 is flat or at its limit from 11.50 to 12.00 s" in caplog.text
    scored = premov.evaluate(run.path, InMemory(recordings=(railed,)), "again").table("predictions")
    assert not scored.time_s.between(11.5, 12.24).any()
    assert len(scored) == 20 * 200 - 75
    with pytest.raises(PremovError, match="wrong unit"):
        premov.predict(decoder, [with_eeg(recording, 1e6 * recording.raw.get_data())])
