"""What a device gets from an export: at rest, in a reach, and when the EEG goes wrong."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter1d

import premov
from premov import PremovError
from premov.notes import Code

few = settings(
    max_examples=8, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
RATE, C3 = 200, 2


@pytest.fixture(scope="module")
def run(lifts, device_settings, tmp_path_factory):
    dataset = premov.InMemory(recordings=(lifts(1), lifts(2)))
    return premov.train(dataset, device_settings(), tmp_path_factory.mktemp("device"))


@pytest.fixture(scope="module")
def exported(run):
    premov.export(premov.load_decoder(run.path), run.path / "decoder.pt")
    return torch.jit.load(run.path / "decoder.pt")


def whole(decoder, eeg):
    """The position, valid and moving."""
    rows = decoder(torch.tensor(eeg, dtype=torch.float32))
    return rows[:, 0].numpy(), decoder.valid.numpy(), decoder.moving.numpy()


def streamed(decoder, eeg, sizes):
    decoder.reset()
    edges = np.cumsum(sizes * (1 + eeg.shape[1] // sum(sizes))).tolist()
    steps = [
        (decoder.step(chunk)[:, 0], decoder.valid, decoder.moving)
        for chunk in torch.tensor(eeg, dtype=torch.float32).tensor_split(edges, 1)
    ]
    return [torch.cat(part).numpy() for part in zip(*steps, strict=True)]


def troubled(recording):
    """A lift, a pop, lost samples and a flat channel, in 14 s."""
    eeg = recording.raw.get_data(tmax=14)
    eeg[0, 1300:1306] += 4e-4
    eeg[1, 2000:2020] = np.nan
    eeg[3, 2300:2500] = eeg[3, 2300]
    return eeg


@pytest.mark.parametrize("rest_s", [3, 25], ids=["as_in_training", "far_longer"])
def test_the_output_follows_a_hold_and_stays_put_at_rest(exported, lifts, rest_s):
    new = lifts(3, n_trials=4, rest_s=rest_s)
    x, valid, moving = whole(exported, new.raw.get_data())
    hand = new.targets.values[0, ::2]
    rest = maximum_filter1d(hand, 150) < 5.01
    assert np.corrcoef(x, hand)[0, 1] > 0.9
    assert np.abs(x - hand)[rest].mean() < 0.3
    assert np.abs(100 * np.gradient(x))[rest].mean() < 1
    assert moving[rest].mean() < 0.02
    assert moving[hand > 20].mean() > 0.95
    assert valid.mean() > 0.99


@few
@example(sizes=[2])
@given(sizes=st.lists(st.integers(0, 90), min_size=3, max_size=9).filter(lambda s: sum(s) > 40))
def test_chunking_changes_neither_the_rows_nor_the_flags(exported, lifts, sizes):
    eeg = troubled(lifts(3))
    (x, *flags), (live, *live_flags) = whole(exported, eeg), streamed(exported, eeg, sizes)
    assert all(0.1 < flag.mean() < 0.95 for flag in flags)
    np.testing.assert_allclose(live, x, atol=2e-3)
    np.testing.assert_array_equal(live_flags, flags)


@few
@given(cut=st.integers(1, 2600), future=st.sampled_from([0, 30, np.nan, np.inf]))
def test_no_future_sample_changes_an_earlier_row_or_flag(exported, lifts, cut, future):
    eeg = np.hstack([troubled(lifts(3)), lifts(3).raw.get_data(tmin=14, tmax=30)])
    changed = np.hstack([eeg[:, :cut], future * eeg[:, cut:]])
    before, after = np.array(whole(exported, eeg)), np.array(whole(exported, changed))
    n = (cut + 1) // 2
    np.testing.assert_allclose(after[:, :n], before[:, :n], atol=1e-4)
    assert (after[1, n:] != before[1, n:]).any()


@few
@given(
    faults=st.lists(
        st.tuples(
            st.integers(0, 5), st.integers(0, 2700), st.integers(1, 900), st.floats(width=32)
        ),
        max_size=4,
    ),
    gain=st.sampled_from([1, -1, 1.6, 1e6, 1e-6]),
)
def test_no_input_moves_the_output_past_its_limits(exported, lifts, faults, gain):
    eeg = gain * lifts(3).raw.get_data(tmax=14)
    for channel, start, length, value in [*faults, (0, 2750, 9, np.nan), (1, 2760, 9, -np.inf)]:
        eeg[channel, start : start + length] = value
    for x, *_ in (whole(exported, eeg), streamed(exported, eeg, [37, 101])):
        assert exported.low[0] <= x.min() and x.max() <= exported.high[0]
        assert 100 * np.abs(np.diff(x)).max() <= exported.max_speed[0] + 1e-2


def pop(eeg):
    eeg[C3] += 1e-3 * np.exp(-np.arange(eeg.shape[1]) / 60)


def rail(eeg):
    eeg[C3] = 0.187


def die(eeg):
    eeg[C3] = eeg[C3, 0]


def drift(eeg):
    eeg[C3] += 1.5e-3 * np.sin(np.linspace(0, np.pi, eeg.shape[1]))


def in_microvolts(eeg):
    eeg *= 1e6


def too_small(eeg):
    eeg[:] = eeg[:, :1] + 1e-3 * (eeg - eeg[:, :1])


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (pop, "C3 (jumps|strays)"),
        (rail, "C3"),
        (die, "C3 is flatter"),
        (drift, "C3 strays"),
        (in_microvolts, "nearly every channel (jumps|strays)"),
        (too_small, "nearly every channel is flatter"),
    ],
)
def test_a_fault_in_mid_air_holds_the_output_until_it_has_passed(exported, lifts, fault, reason):
    new = lifts(3, n_trials=9)
    eeg, start = new.raw.get_data(), round((new.trials[0].start_s + 1.5) * RATE)
    sound = whole(exported, eeg)[0]
    fault(eeg[:, start : start + 2 * RATE])
    x, valid, moving = whole(exported, eeg)
    held = slice(start // 2 + 40, start // 2 + 90)
    assert not valid[held].any() and not moving[held].any()
    assert np.ptp(x[held]) == 0 and x[held][0] > 10
    assert valid[-1500:].all()
    np.testing.assert_allclose(x[-1000:], sound[-1000:], atol=0.1)
    streamed(exported, eeg[:, : start + 100], [start + 80])
    exported.step(torch.tensor(eeg[:, start + 100 : start + 110]))
    assert re.search(reason, exported.reason)


def test_the_scored_rows_are_those_of_predict_and_of_the_export(run, exported, lifts):
    scored, recording = run.table("predictions"), lifts(2)
    scored = scored[scored.recording == recording.name]
    rows = (100 * scored.time_s).round().astype(int)
    table = premov.predict(premov.load_decoder(run.path), [recording])
    expected = scored[["x_pred", "valid", "moving"]].to_numpy(float)
    assert 0.2 < scored.moving.mean() < 0.8
    assert premov.predict(exported, [recording]).valid.equals(table.valid)
    for actual in (table[["x", "valid", "moving"]].T, whole(exported, recording.raw.get_data())):
        np.testing.assert_allclose(np.array(actual, float).T[rows], expected, atol=2e-3)


def test_a_user_can_tighten_the_limits_and_not_widen_them(lifts, device_settings, exported):
    limits = {"device.low": -50, "device.high": 15, "device.max_speed": 8}
    dataset = premov.InMemory(recordings=(lifts(1), lifts(2)))
    decoder = premov.load_decoder(premov.train(dataset, device_settings(limits), "run").path)
    x = whole(decoder, lifts(3).raw.get_data())[0]
    assert decoder.low == exported.low == pytest.approx([5], abs=0.1)
    assert 14.9 < x.max() <= 15
    assert 100 * np.abs(np.diff(x)).max() == pytest.approx(8, abs=1e-2)
    with pytest.raises(PremovError, match="leave no room for x"):
        premov.train(dataset, device_settings({"device.low": 100}), "other")


def test_a_velocity_goes_to_zero_while_the_eeg_is_not_valid(lifts, device_settings):
    run = premov.train(
        premov.InMemory(recordings=(lifts(1),)),
        device_settings({"target": "velocity", "device.max_speed": 8}),
        "run",
    )
    new = lifts(3)
    eeg, start = new.raw.get_data(), round((new.trials[0].start_s + 0.6) * RATE)
    eeg[:, start:] = np.nan
    x = whole(premov.load_decoder(run.path), eeg)[0]
    assert 5 < x[start // 2] <= x.max() <= 8
    assert np.abs(x[start // 2 + 200 :]).max() < 0.1


def test_data_with_no_rest_gives_limits_and_says_what_it_lacks(planted, device_settings):
    run = premov.train(planted(n_runs=1), device_settings(), "run")
    decoder = premov.load_decoder(run.path)
    _, valid, moving = whole(decoder, planted().recordings[1].raw.get_data())
    assert str(Code.NO_DETECTOR) in run.table("notes").code.tolist()
    assert not decoder.rest_tested
    assert valid.mean() > 0.9 and (moving == valid).all()


def test_the_test_trials_change_nothing_that_was_fitted(run, lifts, device_settings):
    second = lifts(2)
    tested = run.table("predictions").query("recording == @second.name").time_s
    first = round(tested.min() * RATE)
    eeg, hand = second.raw.get_data(), second.targets.values.copy()
    eeg[:, first:] = 1.3 * eeg[::-1, first:][:, ::-1]
    hand[:, first:] = 2 * hand[:, first:] - 5
    raw = second.raw.copy().apply_function(lambda _: eeg, channel_wise=False)
    changed = replace(second, raw=raw, targets=replace(second.targets, values=hand))
    other = premov.train(premov.InMemory(recordings=(lifts(1), changed)), device_settings(), "run")
    ours, theirs = (premov.load_decoder(folder.path) for folder in (run, other))
    eeg = troubled(lifts(3))
    np.testing.assert_allclose(whole(theirs, eeg), whole(ours, eeg), atol=1e-4)
    assert (theirs.high, theirs.max_speed) == (ours.high, ours.max_speed)
    assert other.table("predictions").x.max() > 35


def test_a_slow_drift_is_flagged_while_it_lasts(exported, lifts):
    eeg = lifts(3, n_trials=2, rest_s=25).raw.get_data()
    eeg[C3] += 30e-6 * (np.arange(eeg.shape[1]) / RATE - 15).clip(0, 10)  # volts a second
    valid = whole(exported, eeg)[1]
    assert valid[:1500].all() and not valid[2000:2500].any() and valid[4000:].all()


def test_a_slip_of_the_tracker_does_not_widen_the_limits(lifts, device_settings):
    recording = lifts(1)
    first = round((recording.trials[2].start_s + 2) * RATE)
    recording.targets.values[0, first : first + 20] = 300
    recording = replace(recording, targets=replace(recording.targets, checked=True))  # it stays in
    run = premov.train(premov.InMemory(recordings=(recording,)), device_settings(), "run")
    decoder = premov.load_decoder(run.path)
    assert [*decoder.low, *decoder.high] == pytest.approx([5, 25], abs=0.3)
    assert str(Code.LIMITS_EXCLUDE_TRIALS) in run.table("notes").code.tolist()


def test_a_poor_detector_is_named_again_by_the_export(lifts, device_settings, caplog):
    blind = device_settings({"preprocess.exclude": ["C3"]})
    run = premov.train(premov.InMemory(recordings=(lifts(1),)), blind, "run")
    logging.getLogger("premov").addHandler(caplog.handler)
    premov.export(premov.load_decoder(run.path), "decoder.pt")
    logging.getLogger("premov").removeHandler(caplog.handler)
    assert "Do not drive a device" in caplog.text
    assert "Do not drive a device" in torch.jit.load("decoder.pt").warning


def test_iackd_keeps_its_own_causal_recipe():
    device, iackd = (
        premov.configure(data="iackd", experiment="device"),
        premov.configure(data="iackd"),
    )
    assert device.preprocess == replace(iackd.preprocess, band_hz=(None, None))
