"""A device's decoder on a montage or gain that differs from training."""

import re
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
import torch

import premov
from premov.cli.main import main
from premov.deploy.onnx_file import run_onnx
from premov.notes import Code, Note
from premov.storage.files import read_table

RATE = 200


@pytest.fixture(scope="module")
def subject(lifts):
    """Makes lifts whose EEG is shared between neighbours, as on a head."""
    spread = 0.6 ** np.abs(np.subtract.outer(range(6), range(6))) * np.linspace(1, 1.5, 6)

    def recording(run, change=lambda eeg: eeg, **options):
        plain = lifts(run, **options)
        eeg = change(spread @ plain.raw.get_data())
        return replace(plain, raw=mne.io.RawArray(eeg, plain.raw.info, verbose="error"))

    return recording


@pytest.fixture(scope="module")
def run(subject, device_settings, tmp_path_factory):
    dataset = premov.InMemory(recordings=(subject(1), subject(2)))
    run = premov.train(dataset, device_settings(), tmp_path_factory.mktemp("device"))
    premov.export(premov.load_decoder(run.path), run.path / "decoder.pt")
    return run


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda eeg: eeg, ""),
        (lambda eeg: 0.9 * eeg + 0.1 * np.roll(eeg, 1, 0), ""),
        (lambda eeg: 1.2 * eeg, ""),
        (lambda eeg: eeg[[0, 3, 2, 1, 4, 5]], "another order.*(Cz for C4|C4 for Cz)"),
        (lambda eeg: np.roll(eeg, 2, 0), "order"),
        (lambda eeg: eeg / 2, "smaller"),
    ],
    ids=["same", "moved", "a fifth larger", "swapped", "rotated", "half"],
)
def test_another_montage_turns_the_rows_invalid_with_its_reason(run, subject, change, reason):
    decoder = torch.jit.load(run.path / "decoder.pt")
    eeg = torch.tensor(subject(3, change, n_trials=4).raw.get_data())
    decoder(eeg)
    whole, live = decoder.valid, []
    for chunk in eeg.split(333, 1):
        decoder.step(chunk)
        live.append(decoder.valid)
    assert torch.cat(live).equal(whole)
    assert whole[1500:].double().mean() == pytest.approx(0 if reason else 1, abs=0.03)
    assert re.search(reason or "^$", decoder.reason)


def test_the_rows_are_valid_again_once_the_montage_is_restored_and_onnx_agrees(run, subject):
    decoder, eeg = premov.load_decoder(run.path), subject(3).raw.get_data(tmax=30)
    eeg[[1, 3], : 10 * RATE] = eeg[[3, 1], : 10 * RATE]
    eeg[[1, 3], : 10 * RATE] -= (eeg[[1, 3], 10 * RATE - 1] - eeg[[1, 3], 10 * RATE])[:, None]
    decoder(eeg)
    assert not decoder.valid[700:1000].any() and decoder.valid[2200:].all()
    premov.export(decoder, "decoder.onnx", "onnx")
    stepped = run_onnx(Path("decoder.onnx").read_bytes(), torch.tensor(eeg, dtype=torch.float32))
    assert stepped["valid"].equal(decoder.valid)


@pytest.mark.parametrize(("gap_s", "back_s"), [(0.5, 0.5), (1.5, 4), (10, 4)])
def test_after_a_long_gap_the_rows_wait_until_the_window_is_eeg_again(run, subject, gap_s, back_s):
    decoder, eeg = premov.load_decoder(run.path), subject(3).raw.get_data(tmax=30)
    eeg[:, round((20 - gap_s) * RATE) : 20 * RATE] = np.nan
    decoder(eeg)
    whole, live = decoder.valid, []
    assert int(whole[2000:].int().argmax()) / 100 == pytest.approx(back_s + 0.1, abs=0.15)
    for chunk in torch.tensor(eeg).split(37, 1):
        decoder.step(chunk)
        live.append(decoder.valid)
    assert torch.cat(live).equal(whole)


def test_the_export_builds_its_path_without_copying_it_for_each_row(run):
    graph = str(torch.jit.load(run.path / "decoder.pt").graph)
    assert "aten::append" in graph
    assert "aten::extend" not in graph


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda eeg: eeg, None),
        (lambda eeg: -eeg, Code.INVERTED_POLARITY),
        (lambda eeg: eeg / 2, Code.MOSTLY_INVALID),
    ],
    ids=["same", "inverted", "half"],
)
def test_a_minute_of_labelled_eeg_shows_what_is_wrong(run, subject, quick, change, code):
    minute = premov.InMemory(recordings=[subject(3, change, n_trials=8)])
    table = premov.evaluate(run.path, minute, "check", quick(split="all")).table("notes")
    notes = map(Note.from_row, table.to_dict("records"))
    warnings = {note.code: note.fields for note in notes if note.kind == "warning"}
    if code is Code.INVERTED_POLARITY:
        assert 0.8 <= round(warnings[code]["inverted_r"], 2) < 1
    elif code is Code.MOSTLY_INVALID:
        assert 0.9 <= round(warnings[code]["share"], 2) < 1
        assert warnings[code]["cause"].startswith("the EEG is far smaller")
    else:
        assert not warnings


@pytest.mark.parametrize("rename", ["{E1:Fz,E2:C3,E3:C4}", "{C3:C4,C4:C3}"])
def test_predict_renames_the_channels_as_training_did(lifts, rename):
    recording = lifts(1)
    names = ["E1", "Cz", "E2", "E3", "Pz", "Oz"] if "E1" in rename else recording.raw.ch_names
    info = mne.create_info([*names, "x"], RATE, ["eeg"] * 6 + ["misc"])
    values = np.vstack([recording.raw.get_data(), recording.targets.values])
    mne.io.RawArray(values, info, verbose="error").save("s1_raw.fif", verbose="error")
    data = ["data=files", "data.root=.", "data.targets=[x]", f"+data.rename={rename}"]
    quiet = ["audit=false", "report=false", "checkpoint_dir=null", "hydra.run.dir=run"]
    assert main(["train", *data, "preprocess=causal", "preprocess.ica=none", *quiet]) == 0
    assert main(["export", "run"]) == 0
    scored = read_table("run/predictions.csv")
    rows = (100 * scored["time_s"]).round().astype(int)

    def predicted(*words):
        assert main(["predict", "decoder.pt", "s1_raw.fif", "--force", *words]) == 0
        return read_table("predictions.csv")["x"][rows]

    np.testing.assert_allclose(predicted(), scored["x_pred"], atol=1e-2)
    in_order = "Fz,Cz,C3,C4,Pz,Oz" if "E1" in rename else "Fz,Cz,C4,C3,Pz,Oz"
    np.testing.assert_allclose(predicted("--channels", in_order), scored["x_pred"], atol=1e-2)
    mended = mne.io.read_raw("s1_raw.fif", verbose="error")
    mended.rename_channels(dict(zip(names, in_order.split(","), strict=True)))
    mended.save("mended_raw.fif", verbose="error")
    assert main(["predict", "decoder.pt", "mended_raw.fif", "--force", "--channels", in_order]) == 0
    np.testing.assert_allclose(
        read_table("predictions.csv")["x"][rows], scored["x_pred"], atol=1e-2
    )
    Path("mended_raw.fif").unlink()
    keys = {
        "root": ".",
        "targets": ["x"],
        "rename": premov.RunFolder(Path("run")).config["data"]["rename"],
    }
    dataset = premov.open_dataset("files", **keys)
    table = premov.predict(premov.load_decoder("run"), dataset.load(dataset.chosen_subjects()[0]))
    np.testing.assert_allclose(table["x"][rows], scored["x_pred"], atol=1e-2)
