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
from premov.datasets.joining.tracker_table import TrackerTable
from premov.folds.loading import recordings_of
from premov.notes import Code
from premov.readers.acquisition import Acquisition
from premov.readers.tables.table import Table
from premov.readers.tracking.track import Track

SFREQ, RATE = 100, 50
TIMES_S = np.arange(20 * RATE + 1) / RATE


def is_hidden_at(times_s):
    """A tenth of the time, at uneven intervals, since a task would keep to a schedule."""
    return np.searchsorted([2, 2.5, 7, 7.5, 10.5, 11, 17, 17.5], times_s, "right") % 2 == 1


HIDDEN = is_hidden_at(TIMES_S)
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
    paradigm, acquisition = TrackerTable(kinematics="hand.csv", **keys), Acquisition(raw, "run", {})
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


def assert_notes(recording, *words):
    """Each of the words is in a note, and no other note speaks of a fault."""
    faults = [note for note in recording.notes if "gaps" not in note and "pair up" not in note]
    assert len(faults) == len(words), faults
    assert all(word in note for word, note in zip(words, faults, strict=True)), faults


def held(values, is_lost):
    return values[:, np.maximum.accumulate(np.where(is_lost, 0, np.arange(len(is_lost))))]


def repaired_by_key(name, source, columns, times_s=TIMES_S, crop_s=0, **keys):
    """By default only a warning with the key. Returns the recording that the key gives."""

    def with_keys(**more):
        return load(source, columns, times_s, eeg().crop(crop_s), **keys, **more)[0]

    warned, repaired = with_keys(), with_keys(repair={name: True})
    np.testing.assert_array_equal(warned.targets.values, with_keys(checks=False).targets.values)
    warning = warned.decisions[0]
    (repair,) = [note for note in repaired.decisions if note.code is not Code.TARGET_GAPS_MASKED]
    assert (warning.code, warning.fields["check"]) == (Code.DATA_SUSPECT, name)
    assert f"data.repair.{name}=true" in warned.notes[0]
    assert repair.code in (Code.DATA_REPAIRED, Code.DATA_LEFT_OUT)
    assert with_keys(repair={name: False}).decisions == warned.decisions[1:]
    return repaired


@SOURCES
def test_a_frozen_point_is_missing(source):
    (recording,) = load(source, named(held(hand(TIMES_S), HIDDEN)))
    assert_is_hand(recording, 0.1)
    assert_notes(recording, "frozen")


@SOURCES
def test_a_point_that_stops_for_good_is_missing_only_by_its_key(source):
    recording = repaired_by_key("frozen_rows", source, named(held(hand(TIMES_S), TIMES_S >= 18)))
    assert_is_hand(recording, 0.1)
    assert_notes(recording, "frozen")


def test_a_point_that_leaves_its_first_place_at_full_speed_is_named():
    (recording,) = load("table", named(hand(np.maximum(TIMES_S, 4))))
    assert np.isfinite(recording.targets.values).all()
    assert_notes(recording, "leave it at full speed at 4.0 s")
    gently = np.sin(np.pi / 2 * (TIMES_S - 4).clip(0, 1)) ** 2
    assert_notes(load("table", named(30 + gently * hand(TIMES_S, 0)))[0])


def test_a_noisy_tracker_that_repeats_itself_may_be_frozen_even_at_rest():
    values = 30 + np.random.default_rng(0).normal(0, 0.02, (2, len(TIMES_S)))
    recording = repaired_by_key("frozen_rows", "stream", named(held(values, abs(TIMES_S - 9) < 1)))
    assert np.isnan(recording.targets.values[0, :-1]).mean() == pytest.approx(0.1, abs=0.01)


EFFORT = np.sin(np.pi / 2 * (abs(TIMES_S % 5 - 2.5) - 1).clip(0, 1)) ** 2
PATROL = np.interp(TIMES_S, np.arange(21), np.repeat([3, 8, 1, 6, 4, 9, 0, 5, 2, 7, 3], 2)[:21])
SOUND = {
    "a hand that slows to rest": (30 + EFFORT * hand(TIMES_S, 0)).round(1),
    "a robot that stops dead": np.array([20 + PATROL, 40 - 2 * PATROL]),
    "a cursor at a wall": hand(TIMES_S).clip(24, 36),
    "a cursor that is put back": 30 + TIMES_S % 2 * hand(TIMES_S // 2, 0),
    "a sweep of 360 pixels": np.array([TIMES_S % 2 * 180, 5 + TIMES_S]),
}


@SOURCES
@pytest.mark.parametrize("kind", SOUND)
def test_true_rests_and_leaps_stay(source, kind):
    (recording,) = load(source, named(SOUND[kind]))
    np.testing.assert_allclose(recording.targets.values[:, ::2], SOUND[kind][:, :-1], atol=1e-6)
    assert_notes(recording)


@SOURCES
@pytest.mark.parametrize("is_swapped", [HIDDEN, TIMES_S >= 18], ids=["at times", "for good"])
def test_swapped_markers_are_missing(source, is_swapped):
    points = np.array([hand(TIMES_S), hand(TIMES_S + 1, centre=0)])
    wrist, elbow = np.where(is_swapped, points[::-1], points)
    (recording,) = load(source, named(wrist) | {"elbow_x": elbow[0], "elbow_y": elbow[1]})
    assert_is_hand(recording, 0.1)
    assert any("swapped with" in note and "elbow_x" in note for note in recording.notes)


def two_points(is_swapped, is_hidden=False):
    points = np.array([hand(TIMES_S), hand(TIMES_S + 1, centre=0)])
    wrist, elbow = np.where(is_hidden, np.nan, np.where(is_swapped, points[::-1], points))
    return named(wrist) | {"elbow_x": elbow[0], "elbow_y": elbow[1]}


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (two_points(TIMES_S >= 6), "swap with another marker at 6.0 s"),
        (two_points(TIMES_S >= 14), "swap with another marker at 14.0 s"),
        (two_points((TIMES_S >= 3) & (TIMES_S < 17)), "swap with another marker at 3.0 s"),
        (named(hand(TIMES_S) + 50 * (TIMES_S >= 6)), "leap at 6.0 s"),
        ({"wrist_x": hand(TIMES_S)[0] + 50 * HIDDEN}, "at 2.0 s, leap"),
    ],
)
def test_a_leap_that_proves_no_side_is_named_and_nothing_is_left_out(columns, words):
    (recording,) = load("table", columns, targets=["wrist_x"])
    np.testing.assert_allclose(recording.targets.values[0, ::2], columns["wrist_x"][:-1])
    assert_notes(recording, words)


def test_markers_that_swap_while_hidden_are_named():
    is_hidden = (TIMES_S >= 8) & (TIMES_S < 10.5)
    assert_notes(load("table", two_points(TIMES_S > 9, is_hidden))[0], "come back at 10.5 s")
    assert_notes(load("table", two_points(False, is_hidden))[0])


def test_a_lone_marker_that_leaps_away_is_missing_by_its_key_and_a_lasting_leap_is_named():
    recording = repaired_by_key("leaps", "table", named(hand(TIMES_S) + 50 * HIDDEN))
    assert_is_hand(recording, 0.1)
    assert_notes(recording, "leap to another place")
    (recording,) = load("table", named(hand(TIMES_S) + 12 * (TIMES_S >= 10)))
    assert_notes(recording, "leap at 10.0 s")


@SOURCES
@pytest.mark.parametrize(("turn", "lowest"), [(360, 0), (360, -180), (2 * np.pi, -np.pi)])
def test_angles_are_unwrapped(source, turn, lowest):
    angle = turn / 100 * hand(TIMES_S, 0)[0] + abs(lowest)
    (recording,) = load(source, {"yaw": (angle - lowest) % turn + lowest}, targets=["yaw"])
    np.testing.assert_allclose(recording.targets.values[0, ::2], angle[:-1], atol=1e-6)
    assert_notes(recording, "wraps by a full turn")
    (recording,) = load(source, {"yaw": 7 * angle}, targets=["yaw"])
    assert_notes(recording)


def test_an_angle_that_rests_where_it_wraps_is_kept_and_a_hidden_one_is_missing_by_its_key():
    angle = -RESTING[0]
    (recording,) = load("table", {"yaw": angle % 360}, targets=["yaw"])
    np.testing.assert_allclose(recording.targets.values[0, ::2], angle[:-1], atol=1e-6)
    angle = 4 * hand(TIMES_S, 0)[0] - 20
    columns = {"yaw": np.where(HIDDEN, 0, angle % 360)}
    (warned,) = load("table", columns, targets=["yaw"])
    assert "data.repair.zero_rows=true" in warned.notes[0]
    (recording,) = load("table", columns, targets=["yaw"], repair={"zero_rows": True})
    assert np.nanmax(abs(recording.targets.values[0, ::2] - angle[:-1])) < 1e-6


def test_an_angle_that_is_labelled_as_eeg_is_unwrapped_but_a_muscle_is_not():
    angle, emg = 4 * hand(TIMES_S, 0)[0], np.random.default_rng(0).uniform(0, 350, len(TIMES_S))
    columns = {"yaw (µV)": angle % 360, "flexor (µV)": emg}
    (recording,) = load("table", columns, targets=["yaw", "flexor"])
    np.testing.assert_allclose(recording.targets.values[:, ::2], [angle[:-1], emg[:-1]], atol=1e-6)


def test_a_crank_is_unwrapped_only_by_its_key():
    angle = 170 * TIMES_S
    columns = {"crank_deg": angle % 360}
    recording = repaired_by_key("wrapped_angles", "table", columns, targets=["crank"])
    np.testing.assert_allclose(recording.targets.values[0, ::2], angle[:-1], atol=1e-6)


def test_a_quaternion_keeps_its_sign():
    half = (np.pi + hand(TIMES_S, 0)[0] / 20) / 2  # about half a turn, where w passes 0
    true = np.array([np.cos(half), 0.8 * np.sin(half), 0.6 * np.sin(half), 0 * half])
    columns = dict(zip(("qw", "qx", "qy", "qz"), true * np.where(true[0] < 0, -1, 1), strict=True))
    (recording,) = load("table", columns, targets=["qw", "qx"])
    np.testing.assert_allclose(recording.targets.values[:, ::2], true[:2, :-1], atol=1e-6)
    assert_notes(recording, "flips its sign")


def test_targets_that_were_built_in_python_are_judged_unless_they_are_checked():
    raw = eeg()
    values = held(hand(raw.times), is_hidden_at(raw.times))
    for checked, missing in [(False, 0.1), (True, 0)]:
        targets = premov.Targets(values, XY, ("cm", "cm"), checked=checked)
        dataset = premov.InMemory(recordings=[premov.Recording(raw, "1", "1", "1", targets)])
        (found,) = recordings_of(dataset, "1", cut=True)
        assert np.isnan(found.targets.values).mean() == pytest.approx(missing, abs=0.01)
    assert np.isfinite(values).all()


@pytest.mark.parametrize("by_s", [0.6, -0.6, 3600])
def test_a_clock_that_was_set_is_corrected_if_back_or_by_its_key_but_a_gap_stays(by_s):
    table = "table", named(hand(TIMES_S)), TIMES_S + by_s * (TIMES_S >= 9)
    recording = repaired_by_key("clock_set_forward", *table) if by_s > 0 else load(*table)[0]
    assert_is_hand(recording, 0)
    assert_notes(recording, f"clock was set {'forward' if by_s > 0 else 'back'}")
    times_s = TIMES_S[abs(TIMES_S - 9) > 0.3]
    (recording,) = load("table", named(hand(times_s)), times_s)
    assert_is_hand(recording, 0.03)
    assert_notes(recording)


@pytest.mark.parametrize(
    ("stop_s", "has_frames", "words"),
    [
        (20, False, []),
        (20, True, ["unless that was a pause"]),
        (19, False, ["unless that was a pause"]),
    ],
)
def test_a_paused_game_is_no_clock_that_was_set(stop_s, has_frames, words):
    played_s = TIMES_S[stop_s - 3 >= TIMES_S]
    columns = named(hand(played_s)) | ({"frame": np.arange(len(played_s))} if has_frames else {})
    (recording,) = load("table", columns, played_s + 3 * (played_s >= 9))
    np.testing.assert_allclose(recording.targets.values[:, 15 * SFREQ], hand(12))
    assert_notes(recording, *words)


def test_frame_numbers_suggest_a_set_clock_whatever_the_tables_length():
    times_s = TIMES_S[TIMES_S <= 18.5]
    columns = named(hand(times_s)) | {"frame": np.arange(len(times_s))}
    recording = repaired_by_key(
        "clock_set_forward", "table", columns, times_s + 0.6 * (times_s >= 9)
    )
    assert_is_hand(recording, 0.075)


def test_many_leaps_at_rest_are_named_once():
    columns = named(SOUND["a hand that slows to rest"]) | {"frame": np.arange(len(TIMES_S))}
    (recording,) = load("table", columns, TIMES_S + 0.3 * ((TIMES_S + 2.5) // 5))
    assert_notes(recording, "first of 4 such steps")
    assert "up to 1.2 s late" in recording.notes[0]


def test_a_clock_that_leaps_while_the_hand_rests_is_named():
    columns = named(SOUND["a hand that slows to rest"]) | {"frame": np.arange(len(TIMES_S))}
    (recording,) = load("table", columns, TIMES_S + 0.6 * (TIMES_S >= 7.5))
    assert_notes(recording, "times leap by 0.6 s after line 376")


def test_frame_numbers_show_the_frames_that_even_times_hide():
    frames = np.flatnonzero(abs(TIMES_S - 9) > 0.3)
    columns = named(hand(frames / RATE)) | {"frame": frames}
    recording = repaired_by_key("lost_frames", "table", columns, TIMES_S[: len(frames)])
    assert_is_hand(recording, 0.03)
    assert_notes(recording, "frames were lost")


def test_frames_that_were_lost_between_triggers_spoil_only_that_stretch():
    pulses_s = np.array([1, 2.4, 5, 5.8, 9, 11, 12.2, 15, 16.1, 19])
    true_s = TIMES_S[abs(TIMES_S - 10) > 0.2]
    columns = named(hand(true_s)) | {"ttl": 1 * np.isin(true_s.round(2), pulses_s)}
    raw = eeg(*[(time_s, 0, "pulse") for time_s in pulses_s])
    (recording,) = load("table", columns, TIMES_S[: len(true_s)], raw, sync=("pulse", "ttl"))
    assert_is_hand(recording, 0.1)
    assert_notes(recording, "between the triggers at 9.0 and 11.0 s: the tracker lost frames")


def test_a_table_beside_a_cropped_eeg_is_moved_back_by_its_key():
    recording = repaired_by_key("cropped_start", "table", named(hand(TIMES_S)), crop_s=3)
    assert_is_hand(recording, 0, start_s=3)
    assert "3.00 s came before its first sample" in recording.notes[0]
    times_s = TIMES_S[TIMES_S <= 17]  # it was cropped too, and counts from the new start
    (recording,) = load("table", named(hand(times_s + 3)), times_s, eeg().crop(3))
    assert_is_hand(recording, 0, start_s=3)
    assert_notes(recording)
    (recording,) = load("table", named(hand(TIMES_S)), raw=eeg().crop(3, 15))
    assert "data.offset_s=-3 " in recording.notes[0]


@pytest.mark.parametrize(("start_s", "stop_s"), [(3, 17), (0, 17.2)])
def test_a_table_that_only_seems_to_end_with_a_cropped_eeg_is_named(start_s, stop_s):
    times_s = TIMES_S[(start_s <= TIMES_S) & (stop_s >= TIMES_S)]
    (recording,) = load("table", named(hand(times_s)), times_s, eeg().crop(3))
    assert "data.offset_s=-3 " in recording.notes[0]


def export_with_events(maker, pulses_s):
    """The hand from 2 s on, with its triggers and the event go at 7 s."""
    x, y = hand(TIMES_S + 2)
    if maker == "qualisys":
        events = [*((t - 2, "TTL") for t in pulses_s), (5, "go")]
        lines = [f"NO_OF_FRAMES\t{len(x)}", f"FREQUENCY\t{RATE}"]
        lines += [f"EVENT\t{name}\t{t * RATE + 1:.0f}\t{t:.2f}" for t, name in events]
        lines += ["MARKER_NAMES\twrist", *(f"{a}\t{b}\t1" for a, b in zip(x, y, strict=True))]
    else:
        volts = 5.0 * np.isin(np.arange(2 * len(x)), np.round((pulses_s - 2) * 2 * RATE))
        lines = [
            "Events",
            f"{RATE}",
            "Subject,Context,Name,Time (s),Description",
            "S,General,go,5,",
        ]
        lines += ["", "Devices", f"{2 * RATE}", ",,Sync - Voltage", "Frame,Sub Frame,TTL", ",,V"]
        lines += [f"{i // 2 + 1},{i % 2},{value}" for i, value in enumerate(volts)]
        lines += ["", "Trajectories", f"{RATE}", ",,S:wrist,", "Frame,Sub Frame,X,Y", ",,mm,mm"]
        lines += [f"{i + 1},0,{x[i]},{y[i]}" for i in range(len(x))]
    Path("hand.csv").write_text("\n".join(lines) + "\n")


@pytest.mark.parametrize("maker", ["vicon", "qualisys"])
def test_an_exports_devices_and_events_give_triggers_and_trials(maker):
    pulses_s = np.array([3, 4.4, 7.6, 8.8, 13])
    export_with_events(maker, pulses_s)
    keys = {"targets": XY, "sync": ("pulse", "TTL"), "trials": ("go",), "epoch_s": (0, 1)}
    paradigm = TrackerTable(kinematics="hand.csv", **keys)
    acquisition = Acquisition(eeg(*[(time_s, 0, "pulse") for time_s in pulses_s]), "run", {})
    (recording,) = paradigm.assemble([paradigm.join_table(acquisition, Path(), Path("hand.csv"))])
    assert_is_hand(recording, 0.1)
    assert [trial.start_s for trial in recording.trials] == pytest.approx([7])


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
