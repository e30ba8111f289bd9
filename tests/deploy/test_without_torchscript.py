"""torch 2.16 has no TorchScript. An earlier torch loses the same functions here."""

import zipfile
from pathlib import Path

import mne
import numpy as np
import pytest
import torch

import premov
from premov.cli.main import main
from premov.deploy import export, torchscript_file
from premov.deploy.torchscript_file import require_torchscript

CHECKPOINT = str(Path(__file__).parents[2] / "checkpoints" / "example_format4.ckpt")


@pytest.fixture(autouse=True)
def no_torchscript(monkeypatch):
    for name in ("script", "trace", "trace_module", "freeze", "save", "load"):
        monkeypatch.delattr(torch.jit, name, raising=False)
    for module in (export, torchscript_file):  # in place of the skip of conftest.py
        monkeypatch.setattr(module, "require_torchscript", require_torchscript)


@pytest.mark.parametrize(
    "command",
    [["export", CHECKPOINT], ["predict", "old.pt", "eeg_raw.fif"], ["stream", "old.pt"]],
    ids=lambda words: words[0],
)
def test_a_command_names_the_version_and_both_remedies(command, capsys):
    with zipfile.ZipFile("old.pt", "w") as archive:
        archive.writestr("old/constants.pkl", "")  # by which a TorchScript file is known
    assert main(command) == 2
    said = capsys.readouterr().err
    assert f"torch {torch.__version__} " in said
    assert '"torch<2.16"' in said and "--format pt2" in said and "--streaming" in said
    assert not Path("decoder.pt").exists()


def test_a_checkpoint_still_predicts_and_exports_as_pt2():
    decoder = premov.load_decoder(CHECKPOINT)
    eeg = 1e-5 * np.random.default_rng(0).normal(size=(len(decoder.channels), 1000))
    info = mne.create_info(decoder.channels, decoder.sfreq, "eeg")
    mne.io.RawArray(eeg, info, verbose="error").save("eeg_raw.fif", verbose="error")
    assert main(["predict", CHECKPOINT, "eeg_raw.fif"]) == 0
    assert main(["export", CHECKPOINT, "--format", "pt2", "--streaming"]) == 0
    assert Path("decoder.pt2").exists() and Path("predictions.csv").exists()
