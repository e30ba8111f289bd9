"""fusion_net finds a signal in either branch, and claims none that is not there."""

from dataclasses import replace

import mne
import numpy as np
import pytest
import torch

import premov
from premov.folds.windows import FitData, Shape, Windows
from premov.models.creation import create_model
from premov.notes import Code, Note

CHANNELS = ["Fz", "FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4"]


def recording(run, slow, rhythm, sfreq=100, n_trials=16):
    """Reaches of several sizes. C3 carries them as a potential, and C4 as a loss of mu power."""
    rng = np.random.default_rng(run)
    onsets = 2 + np.cumsum(rng.uniform(4, 6, n_trials))
    time_s = np.arange(round((onsets[-1] + 4) * sfreq)) / sfreq
    reaches = np.sin(np.pi * np.clip((time_s[:, None] - onsets) / 3, 0, 1)) ** 2
    hand = reaches @ rng.uniform(0.4, 1.6, n_trials)
    ahead = np.roll(hand, -round(0.3 * sfreq))
    eeg = rng.normal(size=(len(CHANNELS), len(time_s)))
    eeg[3] += slow * ahead
    phase = 2 * np.pi * 10 * time_s + rng.normal(0, 0.2, len(time_s)).cumsum()
    eeg[5] += 3 * np.sin(phase) * np.exp(-rhythm * ahead)
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(CHANNELS, sfreq, "eeg"), verbose="error")
    trials = tuple(premov.Trial(i + 1, at, at + 3) for i, at in enumerate(onsets))
    targets = premov.Targets(20 * hand[None], ("x",), ("cm",))
    return premov.Recording(raw, "S1", f"R{run}", f"R{run}", targets, trials, simulated=True)


def note_fields(run, code):
    notes = map(Note.from_row, run.table("notes").to_dict("records"))
    return [note.fields for note in notes if note.code is code]


def trained(quick, slow, rhythm, changes=None, **options):
    data = premov.InMemory(recordings=[recording(run, slow, rhythm, **options) for run in range(3)])
    changes = {"preprocess.ica": "none", "split.test_fraction": 0.33, **(changes or {})}
    run = premov.train(data, quick(changes, model="fusion_net"), "run")
    results = run.table("results").query("split == 'test'")
    return run, dict(zip(results.metric, results.value, strict=True))


@pytest.mark.parametrize(
    ("branch", "other", "channel"), [("slow", "rhythms", "C3"), ("rhythms", "slow", "C4")]
)
def test_it_finds_a_signal_in_one_branch_alone(quick, branch, other, channel):
    is_slow = branch == "slow"
    run, r = trained(quick, 1.0 * is_slow, 1.0 * (not is_slow), {"audit": True, "report": is_slow})
    assert min(r["r"], r[f"r_{branch}"]) > 0.75
    assert not r[f"r_{other}"] > 0.4
    assert run.table("audit").verdict[0] == "trial_specific"
    pattern = run.table("patterns").query(f"target == 'x: {branch}'")
    assert pattern.channel[pattern.value.abs().idxmax()] == channel
    assert not is_slow or "r_rhythms" in (run.path / "report.html").read_text()


def test_with_nothing_planted_its_verdict_is_none(quick):
    assert trained(quick, 0, 0, {"audit": True})[0].table("audit").verdict[0] == "none"


def test_two_weak_signals_add_up(quick):
    r = trained(quick, 0.25, 0.4)[1]
    assert r["r"] > max(r["r_slow"], r["r_rhythms"]) + 0.02


def test_inputs_too_slow_for_any_band_leave_the_slow_branch(quick):
    as_they_are = {f"preprocess.{key}": None for key in ("sfreq", "lowpass_hz")}
    run, r = trained(quick, 2, 0, as_they_are, sfreq=20)
    assert r["r"] > 0.8 and "r_rhythms" not in r
    (fields,) = note_fields(run, Code.BAND_ABOVE_NYQUIST)
    assert (fields["low_hz"], fields["high_hz"]) == (8, 30)


@pytest.mark.parametrize("presets", [{}, {"data": "iackd"}, {"experiment": "device"}])
def test_it_gets_causal_broadband_eeg_whatever_the_recipe(presets):
    recipe = premov.configure(model="fusion_net", **presets).preprocess
    assert (recipe.causal, recipe.band_hz, recipe.channels) == (True, (None, None), None)


def test_as_a_device_it_rests_through_a_long_pause_on_rhythms_alone(quick):
    data = premov.InMemory(recordings=[recording(run, 0, 1.5) for run in range(2)])
    settings = quick({"preprocess.ica": "none"}, model="fusion_net", experiment="device")
    decoder = premov.load_decoder(premov.train(data, settings, "run").path)
    for rhythm, (least, most) in ((1.5, (0.8, 1)), (0, (0, 0.1))):
        new = replace(recording(5, 0, rhythm), trials=())
        decoder(torch.tensor(new.raw.get_data()))
        assert least <= decoder.moving.numpy()[new.targets.values[0] > 10].mean() <= most


def test_eeg_that_was_recorded_too_slowly_for_a_band_is_pointed_out(planted, quick):
    run = premov.train(planted(sfreq=40.0), quick(model="fusion_net"), "run")
    assert {fields["nyquist_hz"] for fields in note_fields(run, Code.UPSAMPLED)} == {20}


def test_masked_rows_do_not_affect_its_whitening():
    rng, shape = np.random.default_rng(0), Shape(("C3", "C4"), 1, ("x",), 100.0)
    eeg, hand = rng.normal(size=(2, 4459)), rng.normal(size=(4000, 1))
    hand[1000:2500] = np.nan
    loud = eeg * np.where((np.arange(4459) > 1500) & (np.arange(4459) < 2400), [[50], [1]], 1)
    states = []
    for signal in (eeg, loud):
        model = create_model(premov.configure(model="fusion_net").model, shape)
        windows = Windows.stack([signal], [hand], model.context)
        model.fit(FitData(windows, windows, None, 0), None)
        states.append([model.state_dict(), model.calibrated(windows).state_dict()])
    torch.testing.assert_close(*states, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(("slow", "rhythm", "sfreq"), [(1, 0, 100), (0, 1, 100), (2, 0, 20)])
def test_sequence_net_finds_either_signal(quick, slow, rhythm, sfreq):
    data = premov.InMemory(recordings=[recording(run, slow, rhythm, sfreq) for run in range(2)])
    changes = {f"preprocess.{key}": None for key in ("sfreq", "lowpass_hz")}
    changes |= {"preprocess.ica": "none", "trainer.max_epochs": 4, "refit": False}
    run = premov.train(data, quick(changes, model="sequence_net"), "run")
    assert run.table("results").query("split == 'test' and metric == 'r'").value.item() > 0.65
