"""The decoder that comes with premov."""

import runpy
from pathlib import Path

import mne
import numpy as np
import pytest
import torch

import premov
from premov import PremovError
from premov.cli.main import main
from premov.deploy.checkpoint import source_path
from premov.notes import Code, Note


def test_it_is_small_and_reads_only_the_rhythms_of_the_motor_strip():
    decoder = premov.load_decoder("pretrained:imagery")
    assert source_path("pretrained:imagery").stat().st_size < 1e6
    strip = [f"{row}{place}" for row in ("fc", "c", "cp") for place in "531z246"]
    assert [name.strip(".").lower() for name in decoder.channels] == strip
    eeg = 1e-5 * torch.randn(21, 1600, generator=torch.Generator().manual_seed(0))
    glance = 1e-4 * torch.linspace(-1, 1, 21)[:, None] * torch.sin(torch.arange(1600) / 50) ** 4
    rows = decoder(eeg)
    assert (decoder(eeg + glance) - rows).abs().max() < 0.02 * rows.std()
    with pytest.raises(PremovError, match="Did you mean imagery"):
        premov.load_decoder("pretrained:imagry")


def test_it_adapts_to_a_real_subject_and_the_result_streams(real_data):
    folder = real_data / "eegmmidb"
    keys = [
        "data=physionet",
        f"data.root='{folder}'",
        "data.subjects=7",
        "split.test_fraction=0.33",
    ]
    quick = ["report=false", "checkpoint_dir=null", "trainer.max_epochs=2", "hydra.run.dir=run"]
    assert main(["adapt", "pretrained:imagery", *keys, *quick]) == 0
    run = premov.RunFolder(Path("run"))
    r = run.table("results").query("split == 'test'").groupby("metric").value.mean()
    assert min(r.r, r.r_source_alone) > 0.4
    assert "trained on" not in " ".join(run.table("notes").reason)
    assert main(["export", "run"]) == 0
    exported = torch.jit.load("decoder.pt")
    raw = mne.io.read_raw_edf(folder / "S007/S007R12.edf", verbose="error")
    eeg = torch.tensor(raw.get_data(exported.channels, stop=1600)).float()
    live = torch.cat([exported.step(chunk) for chunk in eeg.split(16, 1)])
    scored = run.table("predictions").query("time_s < 9.9")
    at = (100 * scored.time_s).round().astype(int)
    np.testing.assert_allclose(live.numpy()[at], scored[["active_pred", "side_pred"]], atol=1e-3)


def test_it_knows_the_subjects_that_it_was_trained_on(real_data, quick, monkeypatch):
    monkeypatch.setattr("sys.argv", ["unpack.py", "crowd", "1"])
    runpy.run_path(str(real_data / "eegmmidb_crowd/unpack.py"), run_name="__main__")
    dataset = premov.open_dataset("physionet", root="crowd")
    notes = premov.evaluate("pretrained:imagery", dataset, "run", quick(split="all")).table("notes")
    expected = Code.TRAINED_ON_TEST.note(count=41, total=45)
    assert expected in [Note.from_row(row) for row in notes.to_dict("records")]
