"""Mild faults of an electrode's contact, and sound signals that resemble them."""

import mne
import numpy as np
import pytest

from premov import Recording
from premov.preprocessing.screening import find_bad_stretches

SFREQ = 200
NAMES = ["Fz", "FC1", "FC2", "C3", "Cz", "C4", "CP1", "Pz"]
TIMES_S = np.arange(90 * SFREQ) / SFREQ


def wave(size_uv, hz, start_s=30, stop_s=50):
    during = (start_s <= TIMES_S) & (stop_s > TIMES_S)
    return size_uv * np.sin(2 * np.pi * hz * TIMES_S) * during


@pytest.mark.parametrize(
    ("channels", "added_uv", "is_fault"),
    [
        pytest.param(["C3"], wave(130, 0.3) + wave(60, 50), True, id="wanders and hums"),
        pytest.param(NAMES, wave(130, 0.3) + wave(200, 50), True, id="loose reference"),
        pytest.param(NAMES, wave(500, 0.2), True, id="reference wanders slowly"),
        pytest.param(["C3"], wave(600, 3, 30, 35) + wave(140, 0.4), True, id="calms slowly"),
        pytest.param(NAMES, wave(200, 50), False, id="lamp"),
        pytest.param(NAMES, wave(200, 50) + wave(130, 0.3, 40, 45), False, id="lamp and a nod"),
        pytest.param(["C3"], wave(130, 0.3), False, id="strong signal"),
        pytest.param(["C3"], wave(200, 0.01, 0, 90), False, id="drift"),
    ],
)
def test_a_poor_contact_is_found_from_start_to_end(channels, added_uv, is_fault):
    eeg_uv = np.random.default_rng(0).normal(0, 15, (len(NAMES), len(TIMES_S)))
    eeg_uv[np.isin(NAMES, channels)] += added_uv
    raw = mne.io.RawArray(1e-6 * eeg_uv, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    stretches = find_bad_stretches(Recording(raw, "A", "1", "run1"), NAMES)
    flagged = sorted(name for stretch in stretches for name in stretch.channels)
    assert flagged == (sorted(channels) if is_fault else [])
    for stretch in stretches:
        assert (stretch.start_s, stretch.stop_s) == pytest.approx((30, 50), abs=1.5)
