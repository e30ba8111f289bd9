"""Real Lab Streaming Layer, which conftest.py confines to this machine."""

import logging
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
import torch

import premov
from premov.cli.main import main
from premov.deploy.lsl import ClockSync, import_lsl
from premov.deploy.stream import decoded_rows


@pytest.fixture(scope="module")
def trained(planted, quick, tmp_path_factory):
    dataset = planted(n_runs=1)
    run = premov.train(dataset, quick(model="ridge"), tmp_path_factory.mktemp("run"))
    return run, premov.load_decoder(run.path), dataset.recordings[0].raw


@pytest.fixture
def background():
    stop = Event()
    with ThreadPoolExecutor() as pool:
        yield pool, stop
        stop.set()


def amplifier(name, raw, sfreq=200.0, unit="microvolts"):
    info = import_lsl().StreamInfo(name, "EEG", len(raw.ch_names), sfreq, "float64", name)
    info.set_channel_names([f"EEG {channel}" for channel in raw.ch_names[::-1]])
    info.set_channel_units(unit)
    return import_lsl().StreamOutlet(info)


def listen(name):
    (info,) = import_lsl().resolve_streams(timeout=30, name=name)
    inlet = import_lsl().StreamInlet(info)
    inlet.open_stream(timeout=30)
    return inlet


def test_lsl_delivers_the_offline_rows_and_again_after_a_break(trained, background):
    (_, decoder, raw), (pool, stop) = trained, background
    source, name = uuid.uuid4().hex, uuid.uuid4().hex
    eeg = raw.get_data(stop=600)
    expected = decoder(torch.tensor(eeg))
    running = pool.submit(premov.stream, decoder, source=source, name=name, stop=stop)
    inlet = listen(name)
    assert inlet.get_sinfo().get_channel_names() == ["x", "y", "valid"]
    assert inlet.get_sinfo().get_channel_units()[:2] == ["cm", "cm"]
    for _ in range(2):
        outlet = amplifier(source, raw)
        assert outlet.wait_for_consumers(30), running.exception(0)
        stamps = import_lsl().local_clock() + np.arange(600) / 200
        for sample, stamp in zip(1e6 * eeg[::-1].T, stamps.tolist(), strict=True):
            outlet.push_sample(np.ascontiguousarray(sample), stamp)
        rows, times = inlet.pull_chunk(timeout=30, max_samples=300)
        np.testing.assert_allclose(rows, np.c_[expected, np.ones(300)], atol=1e-3)
        np.testing.assert_allclose(times, stamps[::2], atol=0.002)
        del outlet
        time.sleep(0.2)


@pytest.mark.parametrize(
    ("fault", "cause"), [({"sfreq": 250.0}, "at 250 Hz"), ({"unit": "counts"}, "--unit")]
)
def test_a_stream_that_does_not_fit_is_refused(trained, fault, cause, capsys):
    run, _, raw = trained
    outlet = amplifier(uuid.uuid4().hex, raw, **fault)
    assert main(["stream", str(run.path), "--source", outlet.name]) == 2
    assert cause in capsys.readouterr().err


def test_a_replay_publishes_the_offline_rows(trained, background, capsys):
    (run, decoder, raw), name = trained, uuid.uuid4().hex
    raw.save("eeg_raw.fif", tmax=4, verbose="error")
    words = ["stream", str(run.path), "--replay", "eeg_raw.fif", "--name", name]
    running = background[0].submit(main, words)
    rows, times = listen(name).pull_chunk(timeout=30, max_samples=50)
    expected = decoder(torch.tensor(raw.get_data())).numpy()
    first = np.abs(expected - rows[0, :2]).sum(1).argmin()
    np.testing.assert_allclose(rows[:, :2], expected[first : first + 50], atol=1e-3)
    np.testing.assert_allclose(np.diff(times), 0.01, atol=1e-6)
    assert running.result() == 0
    assert "Latency" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("origin", "late_s", "valid"),
    [("unix", 0, 1), ("unix", 5, 0), ("lsl", 5, 0), ("zero", 0, 1)],
)
def test_late_eeg_is_noticed_on_any_clock(trained, background, origin, late_s, valid):
    (_, decoder, raw), (pool, stop) = trained, background
    source, name, clock = uuid.uuid4().hex, uuid.uuid4().hex, import_lsl().local_clock
    running = pool.submit(premov.stream, decoder, source=source, name=name, stop=stop)
    inlet, outlet = listen(name), amplifier(source, raw)
    assert outlet.wait_for_consumers(30), running.exception(0)
    start = {"unix": time.time(), "lsl": clock(), "zero": 1e-3}[origin] - late_s
    for i, sample in enumerate(1e6 * raw.get_data(stop=60)[::-1].T):
        outlet.push_sample(np.ascontiguousarray(sample), start + i / 200)
    rows, times = inlet.pull_chunk(timeout=30, max_samples=30)
    assert rows[:, 2].mean() == valid
    assert clock() - times[0] == pytest.approx(late_s, abs=2)


def test_a_clock_of_its_own_may_drift_but_not_fall_behind():
    stamps = ClockSync("amplifier", 100, correction_s=0)
    stamps(np.array([0.0]), 1000.3)  # the first chunk was slow to come
    for second in range(1, 5000):
        now_s = 1000 + 1.0001 * second
        assert stamps(np.array([float(second)]), now_s)[0] == pytest.approx(now_s)
    assert now_s + 6 - stamps(np.array([5000.0]), now_s + 6)[0] == pytest.approx(5, abs=0.01)
    with pytest.raises(premov.PremovError, match="not in seconds"):
        stamps(np.arange(0.0, 50, 10), now_s)


@pytest.mark.parametrize(("origin_s", "step_s"), [(0, 30), (0, -30), (-1000, 30), (-1000, -30)])
def test_late_eeg_is_still_told_from_fresh_after_the_clock_has_stepped(origin_s, step_s):
    stamps = ClockSync("amplifier", 100, correction_s=0)

    def age_s(now_s, stamp):
        return now_s - stamps(np.array([origin_s + stamp]), now_s)[0]

    assert age_s(1000, 1000.0) == 0
    assert age_s(1001, 1001.0 + step_s) == pytest.approx(0, abs=0.01)
    assert age_s(1007, 1002.0 + step_s) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("by", ["rename", "channels"])
def test_a_stream_with_no_labels_is_named_as_in_training_or_by_hand(planted, quick, background, by):
    (recording,), (pool, stop) = planted(n_runs=1).recordings, background
    names = recording.raw.ch_names
    rename = tuple((str(i), name) for i, name in enumerate(names, 1) if by == "rename")
    dataset = premov.InMemory(recordings=[replace(recording, rename=rename)])
    premov.export(premov.load_decoder(premov.train(dataset, quick(), "run").path), "decoder.pt")
    decoder, eeg = torch.jit.load("decoder.pt"), recording.raw.get_data(stop=60)
    expected, source, name = decoder(torch.tensor(eeg)), uuid.uuid4().hex, uuid.uuid4().hex
    options = {"unit": "V", "channels": names if by == "channels" else None, "stop": stop}
    running = pool.submit(premov.stream, decoder, source=source, name=name, **options)
    inlet = listen(name)
    outlet = import_lsl().StreamOutlet(
        import_lsl().StreamInfo(source, "EEG", 8, 200, "float64", source)
    )
    assert outlet.wait_for_consumers(30), running.exception(0)
    outlet.push_chunk(np.ascontiguousarray(eeg.T))
    rows = inlet.pull_chunk(timeout=30, max_samples=30)[0]
    np.testing.assert_allclose(rows[:, :2], expected, rtol=1e-3)


def test_a_gap_in_the_timestamps_is_flagged_and_keeps_the_clock(trained):
    _, decoder, raw = trained
    kept = np.array_split(np.r_[:400, 500:900], 40)
    eeg = raw.get_data()
    eeg[:, 399] = eeg.mean(1)  # it is held through the gap, and an outlier would end in a jump
    chunks = ((eeg[:, index], 50 + index / 200) for index in kept)
    batches = [(batch.values, batch.times) for batch in decoded_rows(decoder, chunks, lambda: 0)]
    rows, times = map(np.concatenate, zip(*batches, strict=True))
    np.testing.assert_allclose(times, 50 + np.arange(450) / 100)
    assert np.flatnonzero(rows[:, 2] == 0).tolist() == [*range(200, 275)]
    assert np.isfinite(rows[275:]).all()


def test_a_pop_and_a_pause_are_flagged_over_lsl(lifts, device_settings, background, caplog):
    run = premov.train(premov.InMemory(recordings=(lifts(1),)), device_settings(), "run")
    decoder, raw, (pool, stop) = premov.load_decoder(run.path), lifts(3).raw, background
    source, name, log = uuid.uuid4().hex, uuid.uuid4().hex, logging.getLogger("premov")
    log.addHandler(caplog.handler)
    options = {"source": source, "name": name, "stop": stop, "max_delay_ms": 20_000}
    running, inlet = pool.submit(premov.stream, decoder, **options), listen(name)
    assert inlet.get_sinfo().get_channel_names() == ["x", "valid", "moving"]
    outlet, eeg = amplifier(source, raw), raw.get_data(tmax=18)
    assert outlet.wait_for_consumers(30), running.exception(0)
    eeg[2, 3000:] += 2e-3 * np.exp(-np.arange(600) / 60)  # a pop at 15 s
    stamps = import_lsl().local_clock() + np.arange(3600) / 200
    sent = np.r_[:1700, 1800:3600]  # a pause from 8.5 to 9 s
    for i in sent:
        outlet.push_sample(np.ascontiguousarray(1e6 * eeg[::-1, i]), stamps[i].item())
        if i % 200 == 0:
            time.sleep(0.02)
    rows = inlet.pull_chunk(timeout=30, max_samples=1800)[0]
    log.removeHandler(caplog.handler)
    x, valid, moving = rows.T
    assert valid[:850].all() and not valid[850:920].any()
    assert valid[1000:1500].all() and not valid[1503:].any()
    assert moving[450:600].all() and not moving[1503:].any()
    assert np.isfinite(x).all() and np.ptp(x[1503:]) == 0
    assert "Not valid: samples were lost" in caplog.text and "Not valid: C3 " in caplog.text


@pytest.mark.parametrize("for_device", [False, True])
def test_rows_that_come_late_are_not_valid(trained, lifts, device_settings, for_device):
    _, decoder, raw = trained
    if for_device:
        run = premov.train(premov.InMemory(recordings=(lifts(1),)), device_settings(), "run")
        decoder, raw = premov.load_decoder(run.path), lifts(3).raw
    # The samples from 3.2 to 4 s arrive together, at 4 s.
    parts = [*np.split(np.arange(640), 32), np.arange(640, 800), *np.split(np.arange(800, 900), 5)]
    chunks = ((raw.get_data()[:, index], index / 200) for index in parts)
    limits_s = iter((index[-1] + 1) / 200 - 0.25 for index in parts)
    batches = list(decoded_rows(decoder, chunks, lambda: next(limits_s)))
    rows = np.concatenate([batch.values for batch in batches])
    assert np.flatnonzero(rows[:, len(decoder.targets)] == 0).tolist() == [*range(320, 375)]
    assert [batch.reason[:24] for batch in batches if batch.reason] == ["the EEG arrives too late"]
    assert (np.ptp(rows[319:375, 0]) == 0) == for_device
