"""Torch warns that TorchScript may break on Python 3.14. The version is pretended here."""

from pathlib import Path
from types import SimpleNamespace

import torch

from premov.cli.main import main
from premov.deploy import export

CHECKPOINT = str(Path(__file__).parents[2] / "checkpoints" / "example_format1.ckpt")
ADVICE = "Torch does not support TorchScript on Python 3.14"


def test_export_says_that_torchscript_is_unsupported_whether_or_not_it_works(monkeypatch, capsys):
    monkeypatch.setattr(export, "sys", SimpleNamespace(version_info=(3, 14, 0)))
    assert main(["export", CHECKPOINT, "--out", "works.pt"]) == 0
    assert ADVICE in capsys.readouterr().err

    def script(module):
        raise AttributeError("no attribute '__annotations__'")

    monkeypatch.setattr(torch.jit, "script", script)
    assert main(["export", CHECKPOINT, "--out", "breaks.pt"]) == 2
    assert ADVICE in capsys.readouterr().err
    assert [file.name for file in Path().glob("*.pt")] == ["works.pt"]
