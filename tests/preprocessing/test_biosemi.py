"""BioSemi labels A1 to H32 map to 10-20 positions, and a decoder keeps the files' labels."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
import torch

import premov
from premov import InMemory, PremovError, Recording, Targets
from premov.channels import (
    as_in_file,
    match_channels,
    near_eyes,
    peripheral_channels,
    scalp_positions,
    with_position_names,
)
from premov.folds.pooling import pool
from premov.notes import Code
from premov.preprocessing.prepare import prepare
from premov.preprocessing.spatial import eye_signals, fit_spatial
from premov.training.augmentation import _twin

PLUGS = [f"{bank}{number}" for bank in "ABCDEFGH" for number in range(1, 33)]


def recording(names, carrier="D19", subject="1"):
    rng = np.random.default_rng(int(subject))
    x, eeg = np.sin(np.arange(3000) / 30), rng.normal(size=(len(names), 3000))
    eeg[names.index(carrier)] += 2 * x
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(names, 100, "eeg"), verbose="error")
    return Recording(raw, subject, "R", "R", Targets(x[None], ("x",), ("cm",)))


@pytest.mark.parametrize(
    ("size", "plugs"),  # as labs' own scripts rename them
    [
        (32, ["A8", "A32", "A23", "A1", "A3"]),
        (64, ["A13", "B16", "B18", "A1", "A7"]),
        (128, ["D19", "A1", "B22", "C29", "D7"]),
    ],
)
def test_a_position_finds_its_biosemi_label(size, plugs):
    picks = match_channels(["C3", "Cz", "C4", "Fp1", "F7"], PLUGS[:size], "", "")
    assert [PLUGS[pick] for pick in picks] == plugs


@pytest.mark.parametrize("size", [128, 160, 256])
def test_eye_edge_and_mirror_channels_follow_the_biosemi_montage(size):
    cap = mne.channels.make_standard_montage(f"biosemi{size}").get_positions()["ch_pos"]
    true, names = np.array(list(cap.values())), with_position_names(PLUGS[:size])
    eyes = true[[near_eyes(name) for name in names]]
    assert len(eyes) > 10
    assert eyes[:, 1].min() > 0.04
    assert true[peripheral_channels(names), 2].max() < 0.03
    for axis in range(3):
        assert np.corrcoef(scalp_positions(names)[:, axis], true[:, axis])[0, 1] > 0.98
    left, right = true[match_channels(["C3", _twin("c3")], names, "", "")]
    np.testing.assert_allclose(left * [-1, 1, 1], right, atol=1e-3)


def test_gaze_is_read_from_the_two_temples(quick):
    layout = prepare([recording(PLUGS)], quick().preprocess, "position").layout
    cap = mne.channels.make_standard_montage("biosemi256").get_positions()["ch_pos"]
    assert eye_signals(layout)[1] @ [place[0] for place in cap.values()] > 0.14


@pytest.mark.parametrize(
    ("keys", "inputs"),
    [
        ({"channels": ("C3", "Cz")}, ["D19", "A1"]),
        ({"channels": ("C3", "C17")}, ["C3", "C17"]),
        ({"channels": ("C3", "Cz"), "exclude": ("C3", "A1")}, ["D19"]),
    ],
)
def test_a_recipe_names_positions_or_biosemi_labels(quick, keys, inputs):
    recipe = replace(quick().preprocess, ica="none", reference="none", **keys)
    signals = prepare([recording(PLUGS[:128])], recipe, "position")
    affine, _ = fit_spatial(signals.trials, signals.layout, recipe, 100, False)
    assert [as_in_file(signals.layout.eeg[i]) for i in affine.matrix.argmax(1)] == inputs
    assert signals.notes[-1].code is Code.RECORDING
    assert "cap of 128, whose D19 lies at C3" in signals.notes[-1].fields["text"]


def test_a_partial_montage_has_no_positions_and_other_names_stay():
    assert np.isnan(scalp_positions(with_position_names(PLUGS[64:96]))).all()
    with pytest.raises(PremovError, match="no channel Cz"):
        match_channels(["C3", "Cz"], PLUGS[64:96], "It", "")
    for names in (["A1", "A2", "C3", "C4", "E1", "E2"], [f"E{i}" for i in range(1, 33)]):
        assert with_position_names(names) == names


def test_a_label_that_the_user_has_renamed_keeps_its_new_name():
    names = [{"D19": "C3", "C3": "X3"}.get(name, name) for name in PLUGS[:128]]
    assert match_channels(["C3", "Cz"], names, "", "") == [PLUGS.index("D19"), 0]


def test_a_pool_joins_biosemi_labels_and_names_by_position(quick):
    recipe, names = quick().preprocess, mne.channels.make_standard_montage("biosemi32").ch_names
    subjects = recording(PLUGS[:32], "A8"), recording(names[::-1], "C3", "2")
    pooled, _ = pool([prepare([subject], recipe, "position") for subject in subjects], recipe)
    assert list(pooled.layout.eeg) == names
    assert {names[trial.recording.band.var(1).argmax()] for trial in pooled.trials} == {"C3"}


def test_a_table_keeps_every_bank():
    pd.DataFrame(recording(PLUGS[:128]).raw.get_data(stop=200).T, columns=PLUGS[:128]).to_csv(
        "a.csv"
    )
    (loaded,) = premov.read_recordings("a.csv", sfreq=100)
    assert loaded.raw.get_channel_types() == ["eeg"] * 128


@pytest.mark.parametrize("channels", [["C3", "Cz", "C4"], ["C3", "D19"]])
def test_a_decoder_takes_the_channels_under_the_files_names(quick, channels):
    original = recording(PLUGS[:128])
    keys = {"channels": channels, "ica": "none", "reference": "none"}
    settings = quick({f"preprocess.{key}": value for key, value in keys.items()}, model="ridge")
    decoder = premov.load_decoder(
        premov.train(InMemory(recordings=[original]), settings, "run").path
    )
    assert decoder.channels == (["A1", "B22", "D19"] if "Cz" in channels else channels)
    rows = decoder(torch.tensor(original.raw.get_data(decoder.channels)))[:, 0]
    np.testing.assert_allclose(premov.predict(decoder, original)["x"], rows, atol=1e-5)
    assert np.corrcoef(rows, original.targets.values[0])[0, 1] > 0.9


def test_a_decoder_of_c3_and_c4_alone_says_that_it_reads_biosemi_labels(quick, caplog):
    keys = {"preprocess.ica": "none", "preprocess.reference": "none"}
    usual, cap = recording(["C3", "C4"], "C3"), recording(PLUGS[:128])
    run = premov.train(InMemory(recordings=[usual]), quick(keys), "run")
    premov.predict(premov.load_decoder(run.path), usual)
    assert "plugs" not in caplog.text
    premov.evaluate(run.path, InMemory(recordings=[cap]), "scored", quick(split="all"))
    assert "reads the plugs C3" in caplog.text
