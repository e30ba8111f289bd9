"""Lost samples are found from timestamps, and samples that are only late are left alone."""

from pathlib import Path

import numpy as np
import pytest

from premov import PremovError
from premov.readers.eeg.dropouts import find_timing

N, SFREQ = 15_000, 250


def timestamps(kind, true_sfreq):
    rng, times_s = np.random.default_rng(0), np.arange(N) / true_sfreq
    if kind == "jittered":
        return times_s + rng.normal(0, 3e-4, N)
    if kind == "rounded":
        return times_s.round(3)
    if kind == "stalled":  # nothing arrives for 3 s, and then all of it does
        return np.where((times_s > 30) & (times_s < 33), 33, times_s)
    size = int(kind.split()[1])
    late_s = rng.exponential(2e-5 * size, N // size).repeat(size)
    if kind.startswith("bursts"):  # a whole chunk has the stamp of its arrival
        return times_s[size - 1 :: size].repeat(size) + late_s
    return times_s + late_s


KINDS = ["jittered", "rounded", "stalled", "bursts 10", "bursts 500", "chunks 10", "chunks 500"]


@pytest.mark.parametrize("true_sfreq", [250, 250.3, 249.9])
@pytest.mark.parametrize("kind", KINDS)
def test_only_lost_samples_leave_a_gap(kind, true_sfreq):
    timestamps_s = 5000 + timestamps(kind, true_sfreq)
    for stated in (SFREQ, None):
        complete = find_timing(Path("run"), timestamps_s, stated)
        np.testing.assert_array_equal(complete.indices, np.arange(N))
        assert complete.measured_sfreq == pytest.approx(true_sfreq, abs=0.05)
    kept = np.delete(np.arange(N), np.r_[2000:2500, 4000:4500, 12_000:13_000])
    timing = find_timing(Path("run"), timestamps_s[kept], SFREQ)
    assert np.flatnonzero(np.diff(timing.indices) > 1).tolist() == [1999, 3499, 10_999]
    # Between two gaps lie only three large chunks, which cannot be placed better than they came.
    latest = true_sfreq * np.ptp(timestamps_s[499::500] - np.arange(N)[499::500] / true_sfreq)
    np.testing.assert_allclose(timing.indices, kept, atol=latest if "500" in kind else 0)


def test_frequent_small_losses_keep_the_clock():
    kept = np.flatnonzero(np.random.default_rng(1).random(N // 12).repeat(12) > 0.1)
    timing = find_timing(Path("run"), timestamps("jittered", SFREQ)[kept], SFREQ)
    np.testing.assert_array_equal(timing.indices, kept - kept[0])


def test_a_clock_that_goes_back_is_refused():
    with pytest.raises(PremovError, match="do not rise"):
        find_timing(Path("run"), np.r_[0:2000, 1000:4000] / SFREQ, SFREQ)
