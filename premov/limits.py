"""How large things may be. Each limit lies above what labs bring, and docs/limits.md lists them.

A limit is checked where its value is used, so a key that has no effect is never refused.
"""

from premov.errors import PremovError

# Files
MAX_CHANNELS = 4096
MAX_VALUES = 4 * 10**9  # of one recording's EEG, before and after it is resampled
MIN_RECORDED_HZ, MAX_RECORDED_HZ = 0.1, 1_000_000
MAX_BYTES = 2 * 10**9  # these three are of a table
MAX_CELLS = 200_000_000
MAX_COLUMNS = 16_384

# Filters and windows
MAX_SFREQ = 200_000  # of preprocess.sfreq
MAX_DOWNSAMPLING = 4000
MAX_FILTER_ORDER = 500
MAX_FILTER_TAPS = 10_000_000
MAX_WINDOW = 1_000_000  # samples behind one estimate
MAX_SAMPLES = 2**31 - 1  # in a step, a crop or an epoch, which the recording's length cuts short

# Models and fits
MAX_SOLVED_WEIGHTS = 30_000  # for each target
MAX_NETWORK_WEIGHTS = 10**9  # of all an ensemble's members together
MAX_ENSEMBLE = 10_000
MAX_FOLDS = 100_000  # in all the repeats together
MAX_DRAWS = 1_000_000  # permutations, directions, a search's trials or a sweep's jobs
MAX_MIXED = 10_000  # examples in one mixture
MAX_THREADS = 4096  # or devices

# Settings, YAML and JSON
MAX_NESTING = 100
MAX_ENTRIES = 1_000_000  # of a YAML file, with each alias written out


def require_within(size: float, limit: float, cause: str, unit: str, remedy: str) -> None:
    """``cause`` names the key, and leads up to the size: ``model.hidden=[9] makes``."""
    if size > limit:
        shown = f"{size:,.0f}" if size < 10**15 else "more than 10^15"
        raise PremovError(f"{cause} {shown} {unit}, and the limit is {limit:,}. {remedy}")


def require_span(key: str, value: float, n_samples: float, limit: int = MAX_WINDOW) -> None:
    """For a key that sets a stretch of time, before ``n_samples`` is rounded."""
    require_within(abs(n_samples), limit, f"{key}={value:g} spans", "samples", "Shorten it.")


def require_network_size(keys: str, n_weights: int) -> None:
    remedy = "Choose smaller layers."
    require_within(n_weights, MAX_NETWORK_WEIGHTS, f"With {keys} there are", "weights", remedy)


def check_rate(recording: object, sfreq: float) -> None:
    if not MIN_RECORDED_HZ <= sfreq <= MAX_RECORDED_HZ:
        raise PremovError(
            f"{recording} has a rate of {sfreq:g} Hz, and the limits are {MIN_RECORDED_HZ} and "
            f"{MAX_RECORDED_HZ:,} Hz. Correct the rate in its header, which an EDF file states as "
            "the duration of a record, or export it again."
        )
