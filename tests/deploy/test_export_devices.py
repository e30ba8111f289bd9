"""What an export does for a device: its check, its refusals, and what it says of rest."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import premov
from premov.cli import deploy as command
from premov.cli.main import main
from premov.device.detector import Detection
from premov.device.governor import Limits

NEVER = "Rest was never tested"


@pytest.fixture(scope="module")
def plain(planted, quick, tmp_path_factory):
    """Ridge on EEG a hundredth of the usual size, which noise of a fixed size would not fit."""
    dataset = planted(n_runs=1)
    dataset.recordings[0].raw.apply_function(lambda x: x / 100)
    chosen = quick({"preprocess.ica": "none"}, model="ridge")
    return premov.load_decoder(premov.train(dataset, chosen, tmp_path_factory.mktemp("run")).path)


@pytest.fixture
def device(plain):
    """It moves while x is more than 1 cm from 20 cm."""
    both, stays = np.ones(2), np.full(2, np.nan)
    limits = Limits(12 * both, 27.5 * both, 40 * both, np.inf, 20 * both, stays, stays, 0.1)
    weights, scale, start = np.zeros((2, 1, len(plain.matrix))), np.array([1.0, 0]), [1.0, -1.0]
    detection = Detection(np.array([0, 2]), weights, 20 * both, scale, 3, np.array(start), 0.5, 100)
    return premov.Decoder(replace(plain.parts, limits=limits, detection=detection))


@pytest.fixture(scope="module")
def eeg(planted):
    return torch.tensor(planted(n_runs=1).recordings[0].raw.get_data(tmax=3) / 100).float()


def test_reset_takes_an_exported_device_back_to_its_start(device, eeg):
    premov.export(device, "decoder.pt")
    exported = torch.jit.load("decoder.pt")
    for _ in range(3):
        exported.reset()
        rows = exported.step(eeg)
        assert (rows[0] - 20).abs().max() <= 0.4001 < (rows[-1] - 20).abs().max()


def test_a_device_with_a_wrong_model_in_its_file_is_not_written(device, monkeypatch):
    trace = torch.jit.trace_module

    def wrong(model, *arguments, **options):
        model.linear.weight.data *= 1.1
        return trace(model, *arguments, **options)

    monkeypatch.setattr(torch.jit, "trace_module", wrong)
    with pytest.raises(premov.PremovError, match="differs from the trained one"):
        premov.export(device, "decoder.pt")
    assert not Path("decoder.pt").exists()


def test_pt2_is_refused_for_a_device(device):
    with pytest.raises(premov.PremovError, match="--format torchscript or --format onnx"):
        premov.export(device, "decoder.pt2", format="pt2")


def test_the_command_states_the_limits_and_that_the_data_had_no_rest(device, monkeypatch, capsys):
    monkeypatch.setattr(command, "load_decoder", lambda *_: device)
    assert main(["export", "run"]) == 0
    said = capsys.readouterr()
    assert "x stays from 12 to 27.5 cm, at up to 40 cm/s" in said.out
    assert NEVER in said.err and "had no rest" in said.err


@pytest.mark.parametrize("tested", [False, True])
def test_an_export_says_whether_rest_was_never_tested(plain, tested, monkeypatch, capsys):
    decoder = premov.Decoder(replace(plain.parts, rest_tested=tested))
    monkeypatch.setattr(command, "load_decoder", lambda *_: decoder)
    assert main(["export", "run"]) == 0
    said = capsys.readouterr().err
    assert (NEVER in said) == ("include_rest=true" in said) == (not tested)
