"""One short piece of EEG comes back the same from each format, and after each ordinary mishap."""

import struct
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import premov
from premov import PremovError
from premov.datasets.joining.events import find_events
from premov.readers.acquisition import Hints
from premov.readers.any_eeg import read_acquisition
from premov.readers.eeg.formats import is_eeg_file

NAMES, SFREQ, N = ["C3", "Cz", "C4", "Pz"], 100, 600
TIMES_S = np.arange(N) / SFREQ
EEG_UV = np.random.default_rng(0).normal(0, 20, (4, N)).round()
N_DAMAGED = 16  # copies of each file
LOST = np.r_[200:220, 400:403]
KEPT = np.delete(np.arange(N), LOST)


def write_edf(name, values=EEG_UV, unit="uV", labels=NAMES, starts_s=None):
    """Records of 1 s. With ``starts_s`` it is an EDF+D, with an event 0.5 s into each record."""
    width = 3 if name.endswith("bdf") else 2
    top, counts = 2 ** (8 * width - 1), [SFREQ] * len(labels)
    if starts_s:
        labels, counts = [*labels, "EDF Annotations"], [*counts, 20]
    n = len(labels)
    fields = [("0", 8), ("", 160), ("01.01.2412.00.00", 16), (256 * (n + 1), 8)]
    fields += [("EDF+D" if starts_s else "", 44), (N // SFREQ, 8), (1, 8), (n, 4)]
    fields += [(label, 16) for label in labels]
    for field in [("", 80), (unit, 8), *[(-top, 8), (top - 1, 8)] * 2, ("", 80)]:
        fields += [field] * n
    fields += [(count, 8) for count in counts] + [("", 32 * n)]
    content = "".join(str(text).ljust(size) for text, size in fields).encode("latin-1")
    for i, record in enumerate(np.split(values, N // SFREQ, axis=1)):
        content += record.astype("<i4").reshape(-1, 1).view("u1")[:, :width].tobytes()
        if starts_s:
            text = f"+{starts_s[i]}\x14\x14\0+{starts_s[i] + 0.5}\x14go\x14\0"
            content += text.encode().ljust(40, b"\0")
    Path(name).write_bytes(content)


def write_brainvision(name, values=EEG_UV, unit="µV"):
    path = Path(name)
    channels = "".join(f"Ch{i}={label},,1,{unit}\n" for i, label in enumerate(NAMES, 1))
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        "DataOrientation=MULTIPLEXED\nNumberOfChannels=4\nSamplingInterval=10000\n"
        f"[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n{channels}",
        "utf-8",
    )
    path.with_suffix(".vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"[Marker Infos]\nMk1=Comment,{path.stem},101,1,0\n"
    )
    path.with_suffix(".eeg").write_bytes(values.T.astype("<f4").tobytes())


def xdf_stream(values=EEG_UV, times_s=TIMES_S, labels=NAMES, **fields):
    usual = {"name": "Amp", "kind": "EEG", "unit": "microvolts", "channel_type": ""}
    return usual | fields | {"values": values, "times_s": times_s, "labels": labels}


def write_xdf(name, values=EEG_UV, unit="microvolts", streams=None):
    def chunk(tag, number, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    content, footers = b"XDF:", b""
    for number, stream in enumerate(streams or [xdf_stream(values, unit=unit)], 1):
        description = "<unit>{unit}</unit><type>{channel_type}</type>".format(**stream)
        channels = "".join(
            f"<channel><label>{n}</label>{description}</channel>" for n in stream["labels"]
        )
        header = (
            "<info><name>{name}</name><type>{kind}</type>".format(**stream)
            + f"<channel_count>{len(stream['labels'])}</channel_count><nominal_srate>{SFREQ}"
            "</nominal_srate><channel_format>double64</channel_format>"
            f"<desc><channels>{channels}</channels></desc></info>"
        )
        content += chunk(2, number, header.encode()) + chunk(4, number, bytes(16))
        rows = [b"\x08" + r.tobytes() for r in np.c_[900 + stream["times_s"], stream["values"].T]]
        for start in range(0, len(rows), 50):
            part = rows[start : start + 50]
            content += chunk(3, number, bytes([1, len(part)]) + b"".join(part))
        footers += chunk(6, number, b"<info><sample_count>1</sample_count></info>")
    Path(name).write_bytes(content + footers)


def write_csv(name, values=EEG_UV, unit="uV", times_s=TIMES_S):
    header = ",".join(["timestamps", *(f"{n} ({unit})" if unit else n for n in NAMES)])
    rows = np.c_[times_s, values.T]
    np.savetxt(name, rows, "%.3f", ",", header=header, comments="", encoding="utf-8")


def write_openbci(name, kept=slice(None), names=True):
    lines = ["%OpenBCI Raw EEG Data", "%Number of channels = 4", "%Sample Rate = 100.0 Hz"]
    if names:
        channels = ", ".join(f"EXG Channel {i}" for i in range(4))
        lines.append(f"Sample Index, {channels}, Accel Channel 0, Other, Other, Timestamp")
    for i in np.arange(N)[kept]:
        cells = [i % 256, *EEG_UV[:, i], 0.5, 0, 0, 1_700_000_000_000 + i // 8 * 80]
        lines.append(", ".join(map(str, cells)))
    Path(name).write_text("\n".join(lines) + "\n")


def write_matrix(name, values=EEG_UV, unit=""):
    savemat(name, {"rec": {"data": values.T, "fs": SFREQ, "labels": np.array(NAMES, object)}})


def write_eeglab(name, values=EEG_UV, unit="", events=(), sfreq=SFREQ, labels=NAMES):
    n_epochs = values.shape[2] if values.ndim == 3 else 1
    fields = {"nbchan": len(values), "pnts": values.shape[1], "trials": n_epochs, "data": values}
    fields |= {"srate": sfreq, "xmin": 0.0, "xmax": (values.shape[1] - 1) / sfreq}
    fields["chanlocs"] = np.array([(label,) for label in labels], [("labels", object)])
    fields["event"] = np.array(list(events), [("type", object), ("latency", object)])
    savemat(name, fields, appendmat=False)


def write_fif(name, values=EEG_UV, unit="", sfreq=SFREQ):
    info = mne.create_info(NAMES, sfreq, "eeg")
    mne.io.RawArray(values, info, verbose="error").save(name, verbose="error")


def write_neuroscan(name, values=EEG_UV, dtype="<i4"):
    """With no count of samples in its header, as is common."""
    samples, header = values.T.astype(dtype).tobytes(), bytearray(900 + 4 * 75)
    header[225:243] = b"01/01/24\0\00012:00:00"
    struct.pack_into("<H4xH", header, 370, 4, SFREQ)
    struct.pack_into("<i", header, 886, len(header) + len(samples))
    for i, label in enumerate(NAMES):
        struct.pack_into(
            "<10s9xff32xf8xf", header, 900 + 75 * i, label.encode(), i, i * i, 204.8, 1
        )
    Path(name).write_bytes(header + samples + struct.pack("<Bii", 2, 0, 0))


def write_nedf(name, counts):
    """An XML header, then blocks of five samples in 24 bits, each with a trigger."""
    montage = "".join(f"<Channel{i}>{label}</Channel{i}>" for i, label in enumerate(NAMES, 1))
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion><NumberOfChannelsOfAccelerometer>3"
        "</NumberOfChannelsOfAccelerometer><EEGSettings><TotalNumberOfChannels>4"
        f"</TotalNumberOfChannels><EEGSamplingRate>{SFREQ}</EEGSamplingRate><EEGMontage>{montage}"
        f"</EEGMontage><NumberOfRecordsOfEEG>{N}</NumberOfRecordsOfEEG></EEGSettings></nedf>"
    )
    rows = [b"".join(int(n).to_bytes(3, signed=True) for n in row) + bytes(4) for row in counts.T]
    blocks = [bytes(6) + b"".join(rows[i : i + 5]) for i in range(0, N, 5)]
    Path(name).write_bytes(header.encode().ljust(10240, b"\0") + b"".join(blocks))


WRITERS = {
    "run.edf": write_edf,
    "run.bdf": write_edf,
    "run.vhdr": write_brainvision,
    "run.xdf": write_xdf,
    "run.csv": write_csv,
    "run.txt": write_openbci,
    "run.mat": write_matrix,
    "run.set": write_eeglab,
    "run.cnt": write_neuroscan,
    "run_raw.fif": write_fif,
}


def read(name, **hints):
    return read_acquisition(Path(name), hints=Hints(**hints))


def assert_is_the_eeg(recording, expected_uv=EEG_UV):
    assert recording.raw.info["sfreq"] == SFREQ
    np.testing.assert_allclose(
        1e6 * recording.raw.get_data("eeg"), expected_uv, rtol=1e-5, atol=1e-3
    )


def load(**keys):
    dataset = premov.open_dataset("files", root=".", **keys)
    return dataset.load(dataset.find_subjects()[0])


def test_nedf_is_read_with_no_extra_installed():
    uv_per_count = 1e6 * 2.4 / (6 * (2**23 - 1))  # the amplifier's reference, gain and range
    write_nedf("run.nedf", 20 * EEG_UV)
    assert_is_the_eeg(read("run.nedf"), 20 * uv_per_count * EEG_UV)


@pytest.mark.parametrize("name", ["run.edf", "run.vhdr", "run.xdf", "run.csv"])
def test_every_spelling_of_a_unit_gives_volts(name):
    for unit in ("uV", "UV", "uv", "µV", "microV", "uVolts", "ÂµV", "?V", "", "n/a", "counts"):
        WRITERS[name](name, unit=unit)
        assert_is_the_eeg(read(name))
    for unit, size_uv in {"nV": 1e-3, "mv": 1e3}.items():
        WRITERS[name](name, unit=unit)
        assert_is_the_eeg(read(name), size_uv * EEG_UV)


@pytest.mark.parametrize(
    ("name", "scale"),
    [("run.edf", 1), ("run.xdf", 1e-6), ("run.mat", 1e-3), ("run.set", 1e-6), ("run_raw.fif", 1)],
)
def test_a_missing_unit_is_judged_by_size_with_a_note_unless_it_is_given(name, scale):
    WRITERS[name](name, scale * EEG_UV, unit="")
    assert_is_the_eeg(read(name))
    assert "data.eeg_unit" in " ".join(read(name).notes)
    assert_is_the_eeg(read(name, eeg_unit="mV"), 1e3 * scale * EEG_UV)


def test_a_stated_unit_gives_way_only_if_it_cannot_be_right():
    write_xdf("run.xdf")
    assert_is_the_eeg(read("run.xdf", eeg_unit="mV"))
    write_xdf("run.xdf", unit="volts")
    assert_is_the_eeg(read("run.xdf", eeg_unit="uV"))


def test_a_target_with_no_unit_keeps_its_values():
    x = np.arange(N) % 50.0
    write_edf("run.edf", np.vstack([EEG_UV, x]), "", [*NAMES, "x"])
    (recording,) = load(targets=["x"])
    assert_is_the_eeg(recording)
    np.testing.assert_allclose(recording.targets.values[0], x)
    assert recording.targets.units == ("",)


@pytest.mark.parametrize("name", ["run.xdf", "run.csv", "run.txt", "old.txt"])
def test_lost_samples_are_missing_and_the_rest_keep_their_times(name):
    write_xdf("run.xdf", streams=[xdf_stream(EEG_UV[:, KEPT], TIMES_S[KEPT])])
    write_csv("run.csv", EEG_UV[:, KEPT], times_s=1.7e9 + TIMES_S[KEPT])
    write_openbci("run.txt", KEPT)
    write_openbci("old.txt", KEPT, names=False)
    acquisition = read(name)
    assert_is_the_eeg(acquisition, np.where(np.isin(np.arange(N), LOST), np.nan, EEG_UV))
    assert "2 gaps in the EEG, 0.23 s in all" in " ".join(acquisition.notes)


def test_the_pauses_of_an_edf_keep_the_clock_and_the_later_events():
    starts_s = [0, 1, 2, 10, 11, 12]
    write_edf("run.edf", starts_s=starts_s)
    acquisition = read("run.edf")
    assert_is_the_eeg(acquisition, np.insert(EEG_UV, [300] * 700, np.nan, axis=1))
    assert [e.onset_s - 0.5 for e in find_events(acquisition.raw) if e.name == "go"] == starts_s


@pytest.mark.parametrize(
    ("name", "n_bytes", "n_whole"),
    [
        ("run.edf", 30, 500),
        ("run.bdf", 30, 500),
        ("run.vhdr", 3, 599),
        ("run.xdf", 20, 600),
        ("run.xdf", 200, 550),
        ("run.csv", 6, 599),
        ("run.txt", 30, 599),
        ("run_raw.fif", 20, 600),
        ("run_raw.fif", 200, 500),
    ],
)
def test_a_file_cut_in_its_last_record_gives_what_is_whole(name, n_bytes, n_whole):
    WRITERS[name](name)
    data = Path(name.replace("vhdr", "eeg"))
    data.write_bytes(data.read_bytes()[:-n_bytes])
    assert_is_the_eeg(read(name), EEG_UV[:, :n_whole])
    assert any("ends within" in note or "not closed" in note for note in read(name).notes)


def test_renumbered_brainvision_files_keep_their_own_data_and_markers():
    write_brainvision("run2.vhdr")
    write_brainvision("run3.vhdr", -EEG_UV)
    for old, new in (("run2", "run1"), ("run3", "run2")):
        for suffix in (".vhdr", ".vmrk", ".eeg"):
            Path(old + suffix).rename(new + suffix)
    assert_is_the_eeg(read("run1.vhdr"))
    assert_is_the_eeg(read("run2.vhdr"), -EEG_UV)
    assert read("run1.vhdr").raw.annotations.description.tolist() == ["Comment/run2"]


@pytest.mark.parametrize("fields", [{"kind": ""}, {"channel_type": "ref"}, {"unit": "-6"}])
def test_an_xdf_stream_need_not_be_described_by_the_book(fields):
    hand = xdf_stream(
        np.tile(TIMES_S, (6, 1)), labels=list("abcdef"), name="Hand", kind="", unit=""
    )
    write_xdf("run.xdf", streams=[hand, xdf_stream(**fields)])
    assert_is_the_eeg(read("run.xdf"))


def test_of_two_like_streams_the_user_chooses():
    write_xdf("run.xdf", streams=[xdf_stream(-EEG_UV), xdf_stream(name="Other")])
    with pytest.raises(PremovError, match=r"data\.stream.*Amp.*Other"):
        read("run.xdf")
    assert_is_the_eeg(load(stream="Other")[0])


def test_restarted_streams_are_joined_and_a_long_pause_is_cut_out():
    times_s, halves = TIMES_S + 20 * (TIMES_S >= 3), (slice(300), slice(300, None))
    streams = [xdf_stream(EEG_UV[:, half], times_s[half]) for half in halves]
    for own_s in np.split(np.arange(2700) / SFREQ, [150]):
        streams.append(xdf_stream(own_s[None], own_s, ["x"], name="Hand", kind="MoCap", unit="cm"))
    write_xdf("run.xdf", streams=streams)
    for recording, half in zip(load(targets=["x"]), halves, strict=True):
        assert_is_the_eeg(recording, EEG_UV[:, half])
        np.testing.assert_allclose(
            recording.targets.values[0, 1:-1], times_s[half][1:-1], atol=1e-4
        )


@pytest.mark.parametrize("by_s", [0.6, -0.6])
def test_a_streams_clock_that_was_set_is_corrected(by_s):
    x, stamps_s = 30 + np.sin(2 * TIMES_S), TIMES_S + by_s * (TIMES_S >= 3)
    hand = xdf_stream(x[None], stamps_s, ["x"], name="Hand", kind="MoCap", unit="cm")
    write_xdf("run.xdf", streams=[xdf_stream(), hand])
    (recording,) = load(targets=["x"])
    if by_s > 0:  # which a pause would look like too
        assert "data.repair.clock_set_forward=true" in recording.notes[0]
        (recording,) = load(targets=["x"], repair={"clock_set_forward": True})
    np.testing.assert_allclose(recording.targets.values[0, 1:-1], x[1:-1], atol=1e-4)
    assert "clock was set" in recording.notes[0]


def test_a_leap_in_the_eegs_times_that_its_counter_lacks_is_named():
    write_csv("a.csv", times_s=TIMES_S + 0.6 * (TIMES_S >= 3))
    pd.read_csv("a.csv").to_csv("a.csv", index_label="sample")
    assert "times leap by 0.60 s at 3.0 s, but its sample numbers" in read("a.csv").notes[0]


def markers_of(codes, times_s):
    markers = xdf_stream(
        np.array([codes], float), np.array(times_s), ["code"], name="TTL", kind="Markers"
    )
    write_xdf("a.xdf", streams=[xdf_stream(), markers])
    acquisition = read_acquisition(Path("a.xdf"))
    events = find_events(acquisition.raw)
    return [
        (round(e.onset_s, 2), round(e.duration_s, 2), e.name) for e in events
    ], acquisition.notes


@pytest.mark.parametrize("sends_zeros", [True, False])
def test_a_code_that_a_marker_stream_holds_is_one_event(sends_zeros):
    codes = np.zeros(N)
    codes[100:105], codes[200:205], codes[205:230] = 1, 1, 2
    sent = (codes > 0) | sends_zeros
    assert markers_of(codes[sent], TIMES_S[sent]) == (
        [(1, 0.05, "1"), (2, 0.05, "1"), (2.05, 0.25, "2")],
        (),
    )


def test_sparse_markers_are_an_event_each_and_those_outside_the_eeg_are_counted():
    events, (note,) = markers_of([7, 1, 1, 0, 8], [-2, 1, 2, 3, 9])
    assert events == [(1, 0, "1"), (2, 0, "1"), (3, 0, "0")]
    assert note.startswith("2 of the 5 markers of stream TTL are left out")
    assert note.endswith("7, 8")


def test_trials_whose_markers_all_lie_outside_the_eeg_are_refused_for_that():
    markers_of([1] * 5, 100 + np.arange(5))
    with pytest.raises(PremovError, match=r"5 of the 5 markers .* may be on another clock"):
        load(trials=["1"], epoch_s=[0, 1])


@pytest.mark.parametrize("first", [N, 400])
def test_a_stream_that_was_recorded_twice_is_read_once(first):
    parts = slice(first), slice(300, N)
    write_xdf("a.xdf", streams=[xdf_stream(EEG_UV[:, at], TIMES_S[at]) for at in parts])
    assert_is_the_eeg(acquisition := read("a.xdf"))
    assert acquisition.notes[0] == f"{first - 300} samples of stream Amp were saved twice"


DOUBLED = np.arange(N).repeat(np.where(np.arange(N) < 250, 1, 2))
RESENT = np.r_[:300, 250:N]


@pytest.mark.parametrize("rows", [DOUBLED, RESENT, np.arange(N).repeat(3)])
@pytest.mark.parametrize("name", ["a.csv", "a.xdf", "a.txt", "numbered.csv"])
def test_rows_that_were_saved_twice_are_read_once(name, rows):
    if name == "a.xdf":
        write_xdf(name, streams=[xdf_stream(EEG_UV[:, rows], TIMES_S[rows])])
    elif name == "a.txt":
        write_openbci(name, rows)
    else:
        write_csv(name, EEG_UV[:, rows], times_s=TIMES_S[rows])
    if name == "numbered.csv":
        pd.read_csv(name).to_csv(name)
    (recording,) = premov.read_recordings(name)
    np.testing.assert_allclose(recording.raw.get_data()[:4], 1e-6 * EEG_UV)
    assert recording.sfreq == SFREQ
    assert f"{len(rows) - N:,} samples of the EEG were saved twice" in " ".join(recording.notes)


def test_doubled_rows_with_new_times_are_known_by_being_too_many():
    write_csv(
        "a.csv",
        EEG_UV[:, DOUBLED],
        times_s=(DOUBLED + (np.diff(DOUBLED, prepend=-1) == 0) / 5) / SFREQ,
    )
    (recording,) = premov.read_recordings("a.csv", sfreq=SFREQ)
    np.testing.assert_allclose(recording.raw.get_data(), 1e-6 * EEG_UV)


def test_an_empty_channel_does_not_hide_doubled_rows():
    write_csv("a.csv", EEG_UV[:, DOUBLED] * np.c_[[1, np.nan, 1, 1]], times_s=TIMES_S[DOUBLED])
    assert read("a.csv").raw.n_times == N


def test_doubled_samples_with_no_clock_are_a_warning():
    write_fif("a_raw.fif", 1e-6 * EEG_UV[:, DOUBLED])
    (recording,) = premov.read_recordings("a_raw.fif")
    assert recording.raw.n_times == len(DOUBLED)
    assert recording.notes[0].startswith("each sample comes twice from 2.5 to 9.5 s")


def test_a_flat_stretch_whose_samples_arrive_together_is_not_doubled():
    flat = np.where((TIMES_S > 2) & (TIMES_S < 4), 0, EEG_UV)
    write_csv("a.csv", flat, times_s=np.arange(N) // 4 * 4 / SFREQ)
    (recording,) = premov.read_recordings("a.csv", sfreq=SFREQ)
    np.testing.assert_allclose(recording.raw.get_data(), 1e-6 * flat)


@pytest.mark.parametrize(
    ("name", "naming"),
    [("a_eeg.fif", "bids"), ("a_eeg.fif", "neuromag"), ("a_eeg.fif.gz", "neuromag")],
)
def test_the_parts_of_a_fif_are_one_run_and_those_of_an_edf_are_a_run_each(name, naming):
    raw = mne.io.RawArray(np.ones((4, 30_000)), mne.create_info(NAMES, 1000), verbose="error")
    parts = raw.save(name, split_size=2**20 + 200_000, split_naming=naming, verbose="error")
    assert [is_eeg_file(part) for part in parts] == [True, False, False]
    assert is_eeg_file(Path("a_split-02_eeg.edf"))


def test_bids_keeps_eeglabs_cuts_and_finds_events_by_their_trial_type():
    stem = Path("sub-1/eeg/sub-1_task-a")
    stem.parent.mkdir(parents=True)
    write_eeglab(f"{stem}_eeg.set", events=[("boundary", 300.5), ("go", 10)])
    rows = ["onset\tduration\ttrial_type\tvalue", "1\t1\treach\t1", "4\t1\treach\t2"]
    Path(f"{stem}_events.tsv").write_text("\n".join(rows))
    recordings = premov.open_dataset("bids", root=".", trials=["reach"]).load("1")
    assert [(recording.start_s, recording.trials[0].start_s) for recording in recordings] == [
        (0, 1),
        (3, 4),
    ]


def test_a_name_does_not_find_its_family_if_an_event_has_just_that_name():
    raw = mne.io.RawArray(EEG_UV, mne.create_info(NAMES, SFREQ), verbose="error")
    raw.set_annotations(mne.Annotations([1, 2], 0, ["reach", "reach/end"]))
    assert [event.is_called("reach") for event in find_events(raw)] == [True, False]


def test_measured_rates_become_one_and_the_table_stays_with_its_samples():
    rates = {"a": 100.003, "b": 99.9, "c": 100.2}
    write_eeglab("a.set", sfreq=rates["a"])
    write_fif("b.fif", 1e-6 * EEG_UV, sfreq=rates["b"])
    write_csv("c.csv", times_s=np.arange(N) / rates["c"])
    for name in rates:
        Path(f"{name}_hand.csv").write_text(
            "time_s,x\n" + "".join(f"{t / 20},{t}\n" for t in range(130))
        )
    keys = {"kinematics": "{stem}_hand.csv", "targets": ["x"]}
    for recording in [*load(**keys), *load(pattern="c*.csv", **keys)]:
        assert_is_the_eeg(recording)
        expected = 20 * np.arange(N) / rates[recording.name]
        np.testing.assert_allclose(recording.targets.values[0], expected, atol=0.01)


@pytest.mark.parametrize("cut", [300, 301])
def test_eeglab_is_cut_at_a_numeric_boundary_and_its_codes_are_whole_numbers(cut):
    write_eeglab("run.set", events=[(1.0, 51.0), (-99.0, cut + 0.5), (1.0, 401.0)])
    first, second = load(trials=["1"], epoch_s=[0, 1])
    assert_is_the_eeg(first, EEG_UV[:, :cut])
    assert [trial.start_s for trial in first.trials + second.trials] == [0.5, 4.0]


def test_each_eeglab_epoch_is_a_recording_and_no_sample_counts_twice():
    epochs = np.stack([EEG_UV[:, start : start + 200] + start for start in (0, 150, 400)], axis=2)
    write_eeglab("run.set", epochs, events=[("go", 200.0 * i + 61) for i in range(3)])
    recordings = load(trials=["go"], epoch_s=[0, 1])
    assert [part.trials[0].start_s - part.start_s for part in recordings] == pytest.approx(
        [0.6] * 3
    )
    assert [part.raw.annotations.duration.sum() for part in recordings] == pytest.approx(
        [0, 0.5, 0]
    )
    assert_is_the_eeg(recordings[2], epochs[:, :, 2])


@pytest.mark.parametrize(("dtype", "offset"), [("<i2", 0), ("<i2", 900), ("<i4", 0), ("<i4", 1e5)])
def test_neuroscans_sample_width_is_worked_out(dtype, offset):
    values = EEG_UV + offset * np.c_[[1, -2, 3, 0]]
    write_neuroscan("run.cnt", values, dtype)
    assert_is_the_eeg(read("run.cnt"), values)


@pytest.mark.parametrize(
    ("name", "package"), [("run.cnt", "antio"), ("run.mff", "mffpy"), ("run.cdt", "curryreader")]
)
def test_a_missing_reader_is_named(name, package):
    if find_spec(package):
        pytest.skip(f"{package} is installed")
    Path(name).write_bytes(b"RIFF")
    with pytest.raises(PremovError, match=f"pip install {package}"):
        read(name)


def test_biosemis_idle_inputs_and_state_are_no_part_of_a_code():
    status = np.full(N, 0x11FF00)
    status[100:110] += 5
    write_edf("run.bdf", np.vstack([EEG_UV, status]), labels=[*NAMES, "Status"])
    (event,) = find_events(read("run.bdf").raw)
    assert (event.onset_s, event.name) == (1.0, "5")
    assert event.is_called(str(0xFF05))


def test_a_table_with_no_times_needs_a_rate_and_keeps_its_other_columns_out_of_the_eeg():
    lines = [f"id,{','.join(NAMES)},Right AUX,Marker0,label"]
    for i, row in enumerate(EEG_UV.T):
        cells = [f"s1_{i}", *row, i % 7, 2 * (i == 50), "left" if i < 300 else "right"]
        lines.append(",".join(map(str, cells)))
    Path("run.csv").write_text("\n".join(lines))
    with pytest.raises(PremovError, match=r"data\.sfreq"):
        premov.read_recordings("run.csv")
    (recording,) = premov.read_recordings("run.csv", sfreq=SFREQ, eeg_unit="uV")
    assert_is_the_eeg(recording)
    assert [(event.onset_s, event.name) for event in find_events(recording.raw)] == [(0.5, "2")]
    (recording,) = load(pattern="*.csv", sfreq=SFREQ, label_column="label")
    assert [(trial.start_s, trial.label) for trial in recording.trials] == [
        (0, "left"),
        (3, "right"),
    ]


@pytest.mark.parametrize("name", ["hand_v", "hand_V", "Hand V", "hand_n", "hand_cm_s"])
@pytest.mark.parametrize(("suffix", "scale"), [("_uV", 1), ("_V", 1e-6), ("_v", 1e-6)])
def test_a_velocity_keeps_its_name_and_is_no_eeg(name, suffix, scale):
    velocity = np.sin(TIMES_S)
    eeg = {channel + suffix: scale * row for channel, row in zip(NAMES, EEG_UV, strict=True)}
    pd.DataFrame({"time_s": TIMES_S, **eeg, name: velocity}).to_csv("run.csv", index=False)
    assert read("run.csv").raw.ch_names == [*NAMES, name]
    assert_is_the_eeg(read("run.csv"))
    (recording,) = load(pattern="*.csv", targets=[name])
    np.testing.assert_allclose(recording.targets.values[0], velocity, atol=1e-6)
    assert recording.targets.units == ("cm/s" if name == "hand_cm_s" else "",)


@pytest.mark.parametrize("header", ["", "0,1,2,3"])
def test_columns_need_no_names(header):
    np.savetxt("run.csv", EEG_UV.T, "%d", ",", header=header, comments="")
    assert_is_the_eeg(read("run.csv", sfreq=SFREQ))
    np.savetxt("run.txt", np.c_[TIMES_S, EEG_UV.T])
    assert_is_the_eeg(read("run.txt"))


def test_a_matrix_of_an_unknown_type_is_refused_before_scipy_crashes_on_it():
    savemat("run.mat", {"eeg": EEG_UV}, do_compression=True)
    assert_is_the_eeg(read("run.mat", sfreq=SFREQ))
    savemat("run.mat", {"eeg": EEG_UV})
    tag = struct.pack("<II", 9, EEG_UV.nbytes)
    Path("run.mat").write_bytes(Path("run.mat").read_bytes().replace(tag, b"\xff" + tag[1:]))
    with pytest.raises(PremovError, match="damaged"):
        read("run.mat", sfreq=SFREQ)


def test_of_two_matrices_the_user_chooses():
    savemat("run.mat", {"a": EEG_UV, "b": np.ones((N, 9))})
    with pytest.raises(PremovError, match=r"data\.stream to one of: a, b"):
        premov.read_recordings("run.mat", sfreq=SFREQ)
    assert_is_the_eeg(premov.read_recordings("run.mat", sfreq=SFREQ, stream="a")[0])


def test_a_real_openbci_file(real_data):
    path = real_data / "exports" / "openbci_v6.txt"
    (recording,) = premov.read_recordings(path)
    assert recording.raw.copy().pick("eeg").ch_names == [f"EXG Channel {i}" for i in range(8)]
    assert recording.sfreq == 250
    expected_uv = np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 9)).T
    np.testing.assert_allclose(1e6 * recording.raw.get_data("eeg"), expected_uv)


@pytest.mark.parametrize("name", [*sorted(set(WRITERS) - {"run_raw.fif"}), "paused.edf"])
def test_a_damaged_file_gives_what_is_whole_or_a_clear_error(name):
    """Bytes that were overwritten may still be valid, so only a cut has one right result."""
    if name == "paused.edf":
        write_edf(name, starts_s=[0, 1, 2, 5, 6, 7])
    else:
        WRITERS[name](name)
    expected = read(name).raw.get_data("eeg")
    rng = np.random.default_rng(0)
    for attempt in range(N_DAMAGED):
        path = Path(name.replace("vhdr", "eeg") if attempt % 4 == 0 else name)
        whole = path.read_bytes()
        damaged, is_cut = bytearray(whole), attempt % 2 == 0
        if is_cut:
            del damaged[rng.integers(len(whole)) :]
        else:  # mostly in the header
            for offset in (len(whole) * rng.random(3) ** 4).astype(int):
                damaged[offset] = rng.choice(list(b'\0\xff9-,.e"\n '))
        path.write_bytes(damaged)
        try:
            samples = read(name).raw.get_data()[:4]
        except PremovError as error:
            samples = None
            assert Path(name).stem in str(error)
        if is_cut and samples is not None:
            np.testing.assert_allclose(samples, expected[:, : samples.shape[1]], rtol=1e-5)
        path.write_bytes(whole)
