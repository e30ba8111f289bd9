import mne
import numpy as np
import pytest
import torch
from scipy import signal

from premov import PremovError, configure
from premov.preprocessing.kernels import butterworth, design_filters, hamming, resampler
from premov.preprocessing.stages import Fir, Resample


def noise(n):
    return np.random.default_rng(0).normal(size=(2, n))


def filtered(kernel, x):
    return Fir(kernel, len(x))(torch.tensor(x)).numpy()


def test_the_delta_band_is_mnes_zero_phase_filter():
    x, kernel = noise(3000), hamming(100.0, 0.5, 3.0)
    expected = mne.filter.filter_data(x, 100, 0.5, 3, pad="edge", verbose="error")
    np.testing.assert_allclose(filtered(kernel, x), expected, atol=1e-12)
    assert kernel.delay == 330


@pytest.mark.parametrize(
    ("low", "high", "kind"), [(None, 2, "lowpass"), (0.5, None, "highpass"), (8, 30, "bandpass")]
)
def test_butterworth_kernels_are_scipys_filters(low, high, kind):
    x = noise(6000)
    sos = signal.butter(4, [low, high] if low and high else low or high, kind, fs=100, output="sos")
    steady = signal.sosfilt_zi(sos)[:, None] * x[None, :, :1]
    causal = filtered(butterworth(100, low, high, 4, causal=True), x)
    np.testing.assert_allclose(causal, signal.sosfilt(sos, x, zi=steady)[0], atol=1e-4)
    zero_phase = filtered(butterworth(100, low, high, 4, causal=False), x)
    inner = np.s_[:, 1500:-1500]
    np.testing.assert_allclose(zero_phase[inner], signal.sosfiltfilt(sos, x)[inner], atol=1e-4)


@pytest.mark.parametrize("sfreq", [500, 512, 160, 1000])
def test_resampling_is_scipys_polyphase_filter(sfreq):
    x, kernel = noise(5 * sfreq + 3), resampler(sfreq, 100, 40, causal=False)
    expected = signal.resample_poly(x, kernel.up, kernel.down, 1, kernel.taps, padtype="edge")
    np.testing.assert_allclose(Resample(kernel)(torch.tensor(x)), expected, atol=2e-3)


@pytest.mark.parametrize("recipe", ["premovnet", "causal"])
def test_an_electrode_offset_leaves_no_trace(recipe):
    filters = design_filters(configure(preprocess=recipe).preprocess, 512.0)
    offset = torch.full((1, 5000), 0.05, dtype=torch.float64)
    assert np.abs(filtered(filters.band, Resample(filters.resample)(offset).numpy())).max() < 1e-12


def test_the_papers_filters_are_those_of_an_mne_script():
    x, filters = noise(60_000), design_filters(configure().preprocess, 500.0)
    wide = mne.filter.filter_data(x, 500, 0.1, 40, verbose="error")
    expected = mne.filter.filter_data(wide[:, ::5], 100, 0.5, 3, verbose="error")[:, 2000:-2000]
    actual = filtered(filters.band, Resample(filters.resample)(torch.tensor(x)).numpy())
    np.testing.assert_allclose(actual[:, 2000:-2000], expected, atol=1e-3 * expected.std())


def test_an_edge_above_nyquist_is_refused():
    with pytest.raises(PremovError, match="60 Hz needs a rate above 120"):
        hamming(100.0, 8, 60)
