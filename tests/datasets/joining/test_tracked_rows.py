"""Only the hand becomes a target, on the EEG's clock, whichever source it comes from."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import premov
from premov import PremovError
from premov.datasets.joining.table_beside import TableBeside
from premov.readers.acquisition import Acquisition
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track

SFREQ, RATE = 100, 50
TIMES_S = np.arange(20 * RATE + 1) / RATE
HIDDEN = (TIMES_S % 5 >= 2) & (TIMES_S % 5 < 2.5)
XY = ("wrist_x", "wrist_y")
START = datetime(2024, 5, 31, 10, tzinfo=UTC)


def hand(times_s, centre=30):
    return centre + 10 * np.array([np.sin(2.1 * times_s), np.cos(1.3 * times_s)])


def eeg(*annotations):
    noise = np.random.default_rng(0).normal(0, 1e-5, (2, 20 * SFREQ))
    raw = mne.io.RawArray(noise, mne.create_info(["C3", "C4"], SFREQ, "eeg"), verbose="error")
    for annotation in annotations:
        raw.annotations.append(*annotation)
    return raw


def load(source, columns, times_s=TIMES_S, raw=None, **keys):
    """The recordings, with the columns in a table beside the EEG, a stream, or its channels."""
    raw, keys = raw or eeg(), {"targets": XY} | keys
    if source == "channels":
        held = np.repeat(list(columns.values()), SFREQ // RATE, axis=1)[:, : raw.n_times]
        info = mne.create_info(list(columns), SFREQ, "misc")
        raw.add_channels([mne.io.RawArray(held, info, verbose="error")])
        return [premov.from_raw(raw, **keys)]
    paradigm, acquisition = TableBeside(kinematics="hand.csv", **keys), Acquisition(raw, "run", {})
    if source == "table":
        pd.DataFrame({"time": times_s, **columns}).to_csv("hand.csv", index=False)
        return paradigm.assemble(
            [paradigm.join_table(acquisition, Path("run.vhdr"), Path("hand.csv"))]
        )
    cells = np.array(list(columns.values()), float).T
    names = tuple(f"Hand:{name}" for name in columns)
    table = Table("stream", names, ("",) * len(names), cells, np.arange(len(cells)))
    track = Track(table, times_s).rows(np.diff(times_s, prepend=-1) > 0)
    return paradigm.assemble([replace(acquisition, tracks=(track,))])


def named(values):
    return dict(zip(XY, values, strict=True))


def assert_is_hand(recording, missing, centre=30, start_s=0):
    values = recording.targets.values
    expected = hand(start_s + recording.raw.times, centre)
    assert np.isnan(values).any(0).mean() == pytest.approx(missing, abs=0.015)
    assert np.nanmax(abs(values - expected)) < 0.25  # a sample that is held for 10 ms is 0.21 out


SOURCES = pytest.mark.parametrize("source", ["table", "stream", "channels"])


@SOURCES
@pytest.mark.parametrize(
    ("stand_in", "centre"), [(0, 30), (0, 0), (-1, 30), (-9999, 30), (999, 0), (-3.7e28, 30)]
)
def test_a_hidden_marker_is_missing(source, stand_in, centre):
    (recording,) = load(source, named(np.where(HIDDEN, stand_in, hand(TIMES_S, centre))))
    assert_is_hand(recording, 0.1, centre)
    assert any("count as missing" in note for note in recording.notes)


def test_a_marker_that_was_never_seen_is_refused():
    with pytest.raises(PremovError, match="never saw wrist_x"):
        load("stream", named(np.full((2, len(TIMES_S)), -9999.0)))


def test_zeros_that_an_edf_could_not_store_exactly_are_missing_too():
    values = np.where(HIDDEN, 0, hand(TIMES_S)).round(2) + 0.005
    assert_is_hand(load("channels", named(values))[0], 0.1)


RESTING = np.maximum(np.sin(2 * TIMES_S), 0) * hand(TIMES_S)
TRUE_ZEROS = {
    "a cursor at rest": RESTING,
    "a cursor in pixels": RESTING.round(),
    "a cursor that is put back": np.maximum(TIMES_S % 3 - 1, 0) * hand(TIMES_S),
    "a joystick's dead zone": np.where(RESTING > 6, RESTING, 0),
    "a cue": np.array([TIMES_S % 4 > 2, (TIMES_S % 4 > 2) * np.sign(TIMES_S % 8 - 4)]),
    "a cued place": (TIMES_S % 0.8 > 0.2) * hand(TIMES_S // 0.8 * 7),
}


@SOURCES
@pytest.mark.parametrize("kind", TRUE_ZEROS)
def test_a_true_zero_stays(source, kind):
    (recording,) = load(source, named(TRUE_ZEROS[kind]))
    np.testing.assert_allclose(
        recording.targets.values[:, ::2], TRUE_ZEROS[kind][:, :-1], atol=1e-6
    )


@SOURCES
def test_an_unlikely_point_is_missing_whatever_the_others_are(source):
    guesses = np.random.default_rng(0).uniform(20, 40, (2, len(TIMES_S)))
    columns = named(np.where(HIDDEN, guesses, hand(TIMES_S)))
    columns |= {"elbow_likelihood": 0 * TIMES_S, "wrist_likelihood": np.where(HIDDEN, 0.5, 0.8)}
    assert_is_hand(load(source, columns)[0], 0.1)
    assert np.isfinite(load(source, columns, min_likelihood=0.4)[0].targets.values).all()
    with pytest.raises(PremovError, match="never saw wrist_x"):
        load(source, columns, min_likelihood=0.9)
    with pytest.raises(PremovError, match="has no likelihood"):
        load(source, named(hand(TIMES_S)), min_likelihood=0.9)


def test_a_flag_for_a_lost_point_is_no_second_hand():
    is_seen = np.arange(len(TIMES_S)) % 20 != 7
    (recording,) = load("table", named(hand(TIMES_S) * is_seen) | {"tracked": is_seen})
    assert_is_hand(recording, 0)


@pytest.mark.parametrize("source", ["table", "stream"])
@pytest.mark.parametrize("delay_s", [0, 0.004])
@pytest.mark.parametrize("share", [1, 0.1])
def test_two_hands_are_refused_until_one_is_chosen(source, delay_s, share):
    side = np.tile([1, 2], len(TIMES_S))
    times_s = TIMES_S.repeat(2) + delay_s * (side == 2)
    values = np.where(side == 2, hand(times_s), hand(times_s + 5, centre=-10))
    keep = (side == 2) | (times_s <= 20 * share)
    columns = named(values[:, keep]) | {"side": side[keep]}
    with pytest.raises(PremovError, match=r"\+data.where.side=VALUE, from: 1, 2"):
        load(source, columns, times_s[keep])
    (recording,) = load(source, columns, times_s[keep], where={"side": "2"})
    assert_is_hand(recording, 0)
    assert any("data.where keeps 1001 of" in note for note in recording.notes)
    with pytest.raises(PremovError, match="to one of: 1, 2"):
        load(source, columns, times_s[keep], where={"side": "3"})


def test_two_hands_with_no_label_are_refused_but_coarse_times_are_not():
    times_s = TIMES_S.repeat(2)
    with pytest.raises(PremovError, match="several rows for one time"):
        load("table", named(hand(times_s, np.tile([30, -10], len(TIMES_S)))), times_s)
    sub_frame = np.tile([0, 1], len(TIMES_S))
    columns = named(hand(times_s + 0.01 * sub_frame)) | {"sub": sub_frame}
    assert_is_hand(load("table", columns, times_s)[0], 0)
    with pytest.raises(PremovError, match="has a column side"):
        load("table", columns, times_s, where={"side": "2"})


def test_labels_that_differ_in_case_or_unicode_form_are_one_class():
    spellings = ["Zurück", "vor", "zuru\u0308ck", "vor", "Zurück", "VOR", "ZURÜCK", "vor"]
    labels = np.where(
        TIMES_S % 2.5 < 2, np.array([*spellings, ""])[(TIMES_S // 2.5).astype(int)], ""
    )
    (by_column,) = load("table", {"way": labels}, targets=(), label_column="way")
    raw = eeg(*[(2.5 * i, 2, name) for i, name in enumerate(spellings)])
    for recording in (by_column, premov.from_raw(raw, classes=["Zurück", "vor"])):
        assert [trial.label for trial in recording.trials] == ["Zurück", "vor"] * 4
        assert sum("are one class" in note for note in recording.notes) == 2


@pytest.mark.parametrize(("ticks_per_s", "zone_h"), [(1, 0), (1e3, 2), (1e9, -5)])
def test_unix_times_are_placed_by_the_start_of_the_eeg(ticks_per_s, zone_h):
    times_s = np.arange(-3, 25, 1 / RATE)
    ticks = (START.timestamp() - 3600 * zone_h + times_s) * ticks_per_s
    (recording,) = load("table", named(hand(times_s)), ticks, eeg().set_meas_date(START))
    assert_is_hand(recording, 0)
    assert any(f"UTC{zone_h:+d}" in note for note in recording.notes)
    with pytest.raises(PremovError, match="states no start"):
        load("table", named(hand(times_s)), ticks)
    with pytest.raises(PremovError, match="in no time zone"):
        load("table", named(hand(times_s)), ticks + 600 * ticks_per_s, eeg().set_meas_date(START))


@pytest.mark.parametrize("told_by", ["triggers", "brainvision", "eeglab"])
def test_a_table_that_ran_on_through_a_pause_is_aligned_part_by_part(told_by):
    times_s = np.arange(27 * RATE) / RATE  # the EEG stood still from 10 to 17 s
    pulses_s = np.array([1, 2.4, 5, 5.8, 9, 12, 15.2, 18, 19.1, 22.2, 24, 26.5])
    marks = [(t if t < 10 else t - 7, 0, "pulse") for t in pulses_s if not 10 <= t < 17]
    ttl = np.isin(np.arange(len(times_s)), np.round(pulses_s * RATE))
    columns, keys = named(hand(times_s)) | {"ttl": 1 * ttl}, {}
    with pytest.raises(PremovError, match=r"paused or cut at 10\.0 s.*data\.sync"):
        load("table", columns, times_s, eeg((10, 0, "boundary")))
    if told_by == "triggers":
        keys["sync"] = ("pulse", "ttl")
    elif told_by == "brainvision":
        Path("run.vmrk").write_text(
            "Mk1=New Segment,,1,1,0,20240531100000500000\n"
            "Mk2=New Segment,,1001,1,0,20240531100017500000\n"
        )
    pause = (10, 7 if told_by == "eeglab" else 0, "boundary")
    first, second = load("table", columns, times_s, eeg(pause, *marks), **keys)
    assert_is_hand(first, 0)
    assert_is_hand(second, 0, start_s=17)
