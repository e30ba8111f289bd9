"""BioSemi's plugs A1 to H32 stand for their places, and a decoder knows them as its files do."""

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
    at_the_edge,
    match_channels,
    near_eyes,
    scalp_positions,
    with_places,
)
from premov.folds.pooling import pool
from premov.preprocessing.artefacts import eye_signals
from premov.preprocessing.prepare import prepare
from premov.preprocessing.spatial import fit_spatial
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
def test_a_place_finds_its_plug(size, plugs):
    picks = match_channels(["C3", "Cz", "C4", "Fp1", "F7"], PLUGS[:size], "", "")
    assert [PLUGS[pick] for pick in picks] == plugs


@pytest.mark.parametrize("size", [128, 160, 256])
def test_eyes_edge_and_twins_follow_the_caps_own_coordinates(size):
    cap = mne.channels.make_standard_montage(f"biosemi{size}").get_positions()["ch_pos"]
    true, names = np.array(list(cap.values())), with_places(PLUGS[:size])
    eyes = true[[near_eyes(name) for name in names]]
    assert len(eyes) > 10
    assert eyes[:, 1].min() > 0.04
    assert true[at_the_edge(names), 2].max() < 0.03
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
def test_a_recipe_names_places_or_plugs(quick, keys, inputs):
    recipe = replace(quick().preprocess, ica="none", reference="none", **keys)
    signals = prepare([recording(PLUGS[:128])], recipe, "position")
    affine, _ = fit_spatial(signals.trials, signals.layout, recipe, 100, False)
    assert [as_in_file(signals.layout.eeg[i]) for i in affine.matrix.argmax(1)] == inputs
    assert "cap of 128, whose D19 lies at C3" in signals.notes[-1].reason


def test_part_of_a_cap_has_no_places_and_other_names_stay():
    assert np.isnan(scalp_positions(with_places(PLUGS[64:96]))).all()
    with pytest.raises(PremovError, match="no channel Cz"):
        match_channels(["C3", "Cz"], PLUGS[64:96], "It", "")
    for names in (["A1", "A2", "C3", "C4", "E1", "E2"], [f"E{i}" for i in range(1, 33)]):
        assert with_places(names) == names


def test_a_plug_that_the_user_has_renamed_keeps_its_new_name():
    names = [{"D19": "C3", "C3": "X3"}.get(name, name) for name in PLUGS[:128]]
    assert match_channels(["C3", "Cz"], names, "", "") == [PLUGS.index("D19"), 0]


def test_a_pool_joins_plugs_and_names_by_place(quick):
    recipe, names = quick().preprocess, mne.channels.make_standard_montage("biosemi32").ch_names
    people = recording(PLUGS[:32], "A8"), recording(names[::-1], "C3", "2")
    pooled, _ = pool([prepare([person], recipe, "position") for person in people], recipe)
    assert list(pooled.layout.eeg) == names
    assert {names[trial.recording.band.var(1).argmax()] for trial in pooled.trials} == {"C3"}


def test_a_table_keeps_every_bank():
    pd.DataFrame(recording(PLUGS[:128]).raw.get_data(stop=200).T, columns=PLUGS[:128]).to_csv(
        "a.csv"
    )
    (found,) = premov.read_recordings("a.csv", sfreq=100)
    assert found.raw.get_channel_types() == ["eeg"] * 128


@pytest.mark.parametrize("channels", [["C3", "Cz", "C4"], ["C3", "D19"]])
def test_a_decoder_takes_the_channels_under_the_files_names(quick, channels):
    own = recording(PLUGS[:128])
    keys = {"channels": channels, "ica": "none", "reference": "none"}
    settings = quick({f"preprocess.{key}": value for key, value in keys.items()}, model="ridge")
    decoder = premov.load_decoder(premov.train(InMemory(recordings=[own]), settings, "run").path)
    assert decoder.channels == (["A1", "B22", "D19"] if "Cz" in channels else channels)
    rows = decoder(torch.tensor(own.raw.get_data(decoder.channels)))[:, 0]
    np.testing.assert_allclose(premov.predict(decoder, own)["x"], rows, atol=1e-5)
    assert np.corrcoef(rows, own.targets.values[0])[0, 1] > 0.9


def test_a_decoder_of_c3_and_c4_alone_says_that_it_reads_a_caps_plugs(quick, caplog):
    keys = {"preprocess.ica": "none", "preprocess.reference": "none"}
    usual, cap = recording(["C3", "C4"], "C3"), recording(PLUGS[:128])
    run = premov.train(InMemory(recordings=[usual]), quick(keys), "run")
    premov.predict(premov.load_decoder(run.path), usual)
    assert "plugs" not in caplog.text
    premov.evaluate(run.path, InMemory(recordings=[cap]), "scored", quick(split="all"))
    assert "reads the plugs C3" in caplog.text
