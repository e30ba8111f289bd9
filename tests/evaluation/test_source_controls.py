"""The cautions about eyes and muscles where no linear fit on voltages sees them."""

import mne
import numpy as np
import pytest
from scipy import signal

import premov
from premov.channels import peripheral_channels

CHANNELS = ["Fp1", "Fp2", "F7", "F8", "T7", "C3", "Cz", "C4", "T8", "CP3", "Pz", "Oz"]
SFREQ, N = 100, 15_000
AUDITED = {"audit": True, "preprocess.ica": "none", "split.test_fraction": 0.3}


def noise(rng, low_hz, high_hz):
    band = signal.butter(4, [low_hz, high_hz], "bandpass", fs=SFREQ, output="sos")
    values = signal.sosfiltfilt(band, rng.normal(size=3 * N))[N:-N]
    return values / values.std()


def audited(source, field, settings, names=CHANNELS, types="eeg"):
    """``source(effort, rng)`` reaches the channels by ``field``, over noise of size 1."""
    rng = np.random.default_rng(0)
    effort = 1 / (1 + np.exp(-4 * noise(rng, 0.2, 0.6)))
    eeg = np.outer([field.get(name, 0) for name in names], source(effort, rng))
    eeg += rng.normal(size=eeg.shape) + rng.normal(size=N)
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(names, SFREQ, types), verbose="error")
    recording = premov.Recording(raw, "S1", "1", "1", premov.Targets(effort[None], ("x",), ("",)))
    run = premov.train(premov.InMemory(recordings=[recording]), settings, "run")
    return run.table("audit").fillna({"cautions": ""}).iloc[0]


def test_a_network_that_reads_glances_to_either_side_earns_eyes(quick):
    def glances(effort, rng):
        bout = np.cumsum(np.diff(effort > 0.1, prepend=False))
        return 10 * effort * rng.choice([-1, 1], bout[-1] + 1)[bout]

    field = {"F7": 1, "F8": -1, "Fp1": 0.5, "Fp2": -0.5, "C3": 0.2, "C4": -0.2}
    row = audited(
        glances,
        field,
        quick(
            AUDITED | {"trainer.max_epochs": 4, "preprocess.highpass_hz": None},
            model="premovnet_mlp",
        ),
    )
    assert row.r > 0.5 > 2 * max(row.eye_r, row.r_eyes_replaced)
    assert row.cautions == "eyes"


@pytest.mark.parametrize(
    ("band_hz", "field", "cautions"),
    [
        ((15, 48), {"T7": 1, "C3": 0.2, "F7": 0.2}, "muscle"),
        ((15, 48), {"Oz": 1, "Pz": 0.3}, "muscle"),
        ((9, 13), {"C3": 1, "CP3": 0.6, "T7": 0.4, "F7": 0.3, "Cz": 0.4}, ""),
        ((16, 26), {"C3": 1, "CP3": 0.6, "T7": 0.4, "F7": 0.3, "Cz": 0.4}, ""),
        ((16, 26), {"T7": 1, "C3": 0.2}, ""),
        ((15, 48), {"C3": 1, "CP3": 0.6, "T7": 0.3}, ""),
    ],
)
def test_only_broadband_power_at_the_edge_earns_muscle(quick, band_hz, field, cautions):
    settings = quick(AUDITED, model="fusion_net")
    row = audited(lambda effort, rng: 5 * effort * noise(rng, *band_hz), field, settings)
    assert row.r > 0.5
    assert row.cautions == cautions


@pytest.mark.parametrize(("name", "kind"), [("HEOG", "eeg"), ("Side", "eog")])
def test_an_eog_channel_among_the_inputs_earns_eyes(quick, name, kind):
    names = ["C3", "Cz", "C4", name]
    settings = quick(AUDITED | {"preprocess.channels": names}, model="ridge")
    row = audited(lambda effort, _: 10 * effort, {name: 1}, settings, names, [*["eeg"] * 3, kind])
    assert row.eog_input
    assert row.eye_r > 0.7 > 0.3 > row.r_eyes_replaced
    assert row.cautions == "eyes"


def test_a_small_cap_has_an_edge_of_its_own_and_unknown_places_have_none():
    assert peripheral_channels(["Cz", "T7", "C5", "Oz", "E17"]) == [1, 3]
    assert peripheral_channels(["Cz", "C1", "C3", "C4"]) == [2, 3]
    assert peripheral_channels(["E1", "E2"]) == []
