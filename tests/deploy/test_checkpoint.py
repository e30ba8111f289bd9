import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import premov
from premov import PremovError

EXAMPLES = Path(__file__).parents[2] / "checkpoints"
EXAMPLE = EXAMPLES / "example_format1.ckpt"


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("example_*.ckpt")), ids=lambda p: p.stem)
def test_a_released_checkpoint_still_gives_its_predictions(example):
    decoder = premov.load_decoder(example)
    channel, time_s = np.arange(len(decoder.channels))[:, None], np.arange(1500) / decoder.sfreq
    eeg = 2e-5 * np.sin(2 * np.pi * (0.3 + channel / 10) * time_s + channel)
    if decoder.for_device:  # which would call the slow waves alone too flat, and hold still
        eeg += 1e-5 * np.sin(100 * time_s + channel)
    expected = np.loadtxt(example.with_suffix(".csv"), delimiter=",", skiprows=1)
    assert decoder.simulated
    np.testing.assert_allclose(decoder(torch.tensor(eeg))[::25], expected, atol=2e-3)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def changed(**changes):
    torch.save(torch.load(EXAMPLE) | changes, "bad.ckpt")


def flip_a_byte():
    content = bytearray(EXAMPLE.read_bytes())
    content[len(content) // 2] ^= 1
    Path("bad.ckpt").write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda: Path("bad.ckpt").write_bytes(EXAMPLE.read_bytes()[:5000]), "is damaged"),
        (flip_a_byte, "fails its checksum"),
        (lambda: Path("bad.ckpt").write_bytes(pickle.dumps(Trap())), "not a decoder"),
        (lambda: changed(gain=Trap()), "more than tensors"),
        (lambda: changed(format=99), "Upgrade premov"),
        (lambda: changed(weights={}), "Missing key"),
        (lambda: changed(gain=torch.ones(1)), "its gain"),
        (lambda: changed(model={"name": "os"}), "no model os"),
    ],
)
def test_a_damaged_or_foreign_checkpoint_is_refused_and_never_run(damage, cause):
    damage()
    with pytest.raises(PremovError, match=cause) as refusal:
        premov.load_decoder("bad.ckpt")
    assert "bad.ckpt" in str(refusal.value)
    assert not Path("sprung").exists()


def test_an_export_overwrites_nothing_unasked():
    shutil.copy(EXAMPLE, "decoder.pt")
    with pytest.raises(PremovError, match="--force"):
        premov.export(premov.load_decoder(EXAMPLE), "decoder.pt")
    assert Path("decoder.pt").read_bytes() == EXAMPLE.read_bytes()
