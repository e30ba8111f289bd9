"""Every model in conf/model that is trained by gradient descent learns a planted signal."""

import mne
import numpy as np
import pytest
from torch import nn

import premov
from premov.resources import CONF

PRESETS = sorted(file.stem for file in (CONF / "model").glob("*.yaml"))
CLOSED_FORM = (
    "bandpower_lda",
    "csp_lda",
    "fbcsp",
    "fusion_net",
    "kalman",
    "long_ridge",
    "mlr",
    "pls",
    "ridge",
)
# The signal here is a level, which a network for rhythms alone is built not to see.
NETWORKS = [name for name in PRESETS if name not in (*CLOSED_FORM, "sequence_net_pooled")]
SHORT = {"trainer.max_epochs": 5, "trainer.batch_size": 16, "trainer.lr": 0.003}
SHORT |= {"preprocess.band_hz": [None, None], "refit": False}  # the signal is a level
CHANGES = {
    "braindecode": {"model.network": "SCCNet"},
    "causal_net": {"trainer.max_epochs": 20, "trainer.lr": 0.02},  # it has 4 batches an epoch
    "custom": {"model.module": f"{__name__}.Tiny"},
    "deep4net": {"model.options": {f"n_filters_{i}": 25 for i in (2, 3, 4)}},
    "eegconformer": {"model.options": {"num_layers": 1}},
    "eegnet": {"trainer.lr": 0.02},
    "sequence_net": {"trainer.max_epochs": 10, "trainer.lr": 0.03},
}
NO_TRAINING = {"trainer.max_epochs": 1, "trainer.lr": 1e-12}


class Tiny(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, 16), nn.ReLU())
        self.append(nn.Linear(16, n_outputs))


@pytest.fixture(scope="module")
def reaches():
    """C3 carries the side of a reach, and C4 its length. Each is held for 2 s.

    x is the side. y is the side times the length, of which a linear fit explains only half, so a
    model that starts from one, as causal_net does, still has something to learn.
    """
    rng, n_trials = np.random.default_rng(0), 100
    side = rng.choice([-1.0, 1.0], n_trials).repeat(200)
    length = rng.choice([0.0, 1.0], n_trials).repeat(200)
    eeg = np.array([side, length]) + rng.normal(0, 0.3, (2, len(side)))
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    targets = premov.Targets(np.array([side, side * length]), ("x", "y"), ("cm", "cm"))
    trials = tuple(premov.Trial(i + 1, 2 * i + 1.8, 2 * i + 1.88) for i in range(n_trials))
    recording = premov.Recording(raw, "S1", "R1", "R1", targets, trials, simulated=True)
    return premov.InMemory(recordings=(recording,))


@pytest.mark.parametrize("model", NETWORKS)
def test_gradient_descent_recovers_a_planted_signal(reaches, quick, model):
    def unexplained(changes, out):
        """Return the fraction of each target's variance that is unexplained in the test trials."""
        settings = quick(SHORT | CHANGES.get(model, {}) | changes, model=model, preprocess="iackd")
        results = premov.train(reaches, settings, out).table("results")
        return 1 - results.query("split == 'test' and metric == 'r2'").set_index("target")["value"]

    trained, untrained = unexplained({}, "trained"), unexplained(NO_TRAINING, "untrained")
    assert trained["x"] < 0.25
    assert trained.sum() < 0.6 * untrained.sum()
