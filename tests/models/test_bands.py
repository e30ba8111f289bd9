"""What a recipe's band filter does, and does not do, to a model."""

import mne
import numpy as np
import pytest

import premov
from premov.reporting.run_cautions import cautions


@pytest.mark.parametrize("band_hz", [(0.1, 0.2), (4, 5)])
def test_mlr_decodes_a_signal_from_outside_the_papers_band(quick, band_hz):
    """The signal is as strong as the white noise that it lies in."""
    rng, n = np.random.default_rng(0), 40_000
    hz = np.fft.rfftfreq(n, 1 / 100)
    x = np.fft.irfft(np.fft.rfft(rng.normal(size=n)) * (hz >= band_hz[0]) * (hz <= band_hz[1]))
    eeg = x / x.std() + rng.normal(size=(1, n))
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(["C3"], 100, "eeg"), verbose="error")
    targets = premov.Targets(x[None], ("x",), ("cm",))
    recording = premov.Recording(raw, "S1", "R1", "R1", targets, (), simulated=True)
    only_filters = {
        "preprocess.channels": None,
        "preprocess.reference": "none",
        "preprocess.ica": "none",
        "preprocess.target_lowpass_hz": None,
    }
    settings = quick(only_filters, model="mlr", preprocess="premovnet")
    run = premov.train(premov.InMemory(recordings=(recording,)), settings, "run")
    assert run.table("results").query("split == 'test' and metric == 'r'")["value"].item() > 0.75


@pytest.mark.parametrize(
    ("preprocess", "warned"), [("heger", False), ("causal", True), ("rhythms", True)]
)
def test_fbcsp_warns_when_its_bands_are_filtered_away(quick, preprocess, warned):
    dataset = premov.open_dataset("simulated", n_subjects=1, n_runs=1, n_trials=6)
    changes = {"preprocess.ica": "none", "model.edges_hz": [1, 4, 24, 28]}
    run = premov.train(dataset, quick(changes, model="fbcsp", preprocess=preprocess), "run")
    assert (
        any(caution.brief.startswith("fbcsp: it reads 1-28 Hz") for caution in cautions(run))
        == warned
    )
