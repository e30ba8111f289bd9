"""Standing in for the channels that a cap lacks, from the electrodes around them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from premov.channels import find_channel, match_channels, near_eyes, scalp_positions, with_places
from premov.errors import PremovError
from premov.notes import FILLED, Note, listing

_N_NEAREST = 3
_OUTSIDE = 1.5  # times as far, counts an electrode that is not wanted: it may bring in muscle
_NEAR = 0.5  # radians, which is a little more than from C3 to FC3
_RENAME = "Give the electrodes their 10-20 names with data.rename."


@dataclass(frozen=True, eq=False)
class Filling:
    """``matrix`` [wanted, own] gives the wanted channels from a cap's own.

    A cap holds no more signals than it has electrodes. The ``echoes`` are the filled channels
    beyond that number, which only repeat the others.
    """

    matrix: np.ndarray
    echoes: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()


def can_fill(names: Sequence[str], own: Sequence[str]) -> np.ndarray:
    """Whether each has a known place. Most of the cap must too, or its C3 may be just a number."""
    return _is_placed(names) & (_is_placed(own).mean() > 0.5)


def fill_in(wanted: Sequence[str], own: Sequence[str], source: str) -> Filling:
    """By spherical splines (Perrin and others 1989), from the wanted and the nearest electrodes."""
    own = with_places(own)
    missing = [name for name in wanted if not find_channel(name, own)]
    if missing and not (placed := can_fill(missing, own)).all():
        unplaced = [name for name, known in zip(missing, placed, strict=True) if not known]
        match_channels(unplaced, own, source, f"It cannot be filled in. {_RENAME}")
    present = [name for name in wanted if name not in missing]
    rows = match_channels(present, own, source, _RENAME)
    matrix = np.zeros((len(wanted), len(own)))
    matrix[[i for i, name in enumerate(wanted) if name in present], rows] = 1
    if not missing:
        return Filling(matrix)

    from scipy.optimize import linear_sum_assignment

    angles = _angles(missing, own)
    is_wanted = np.isin(np.arange(len(own)), rows)
    is_far = ~_is_placed(own) | (~is_wanted & [near_eyes(name) for name in own])
    costs = np.where(is_far, np.inf, np.where(is_wanted, 1, _OUTSIDE) * angles)
    is_used = ~is_far & (is_wanted | np.isin(range(len(own)), costs.argsort()[:, :_N_NEAREST]))
    n_near = len(present) + (angles[:, is_used] < _NEAR).any(1).sum()
    if is_used.sum() < 2 or n_near < min(_N_NEAREST, len(wanted)):
        raise PremovError(
            f"{source} has too few electrodes near {listing(missing, 6)} to fill them in. It has "
            f"{listing(own, 8)}. {_RENAME}"
        )
    used = [name for name, is_in in zip(own, is_used, strict=True) if is_in]
    matrix[np.ix_([name in missing for name in wanted], is_used)] = _splines(missing, used)

    others = np.flatnonzero(is_used & ~is_wanted)
    stood_for = {missing[i] for i in linear_sum_assignment(angles[:, others])[0]}
    reason = f"{FILLED} from {len(used)} electrodes"
    if len(others):
        reason += f", among them {listing([own[i] for i in others.tolist()], 8)}"
    echoes = tuple(name for name in missing if name not in stood_for)
    return Filling(matrix, echoes, (Note("warning", ", ".join(missing), reason),))


def _is_placed(names: Sequence[str]) -> np.ndarray:
    return np.isfinite(scalp_positions(names).reshape(-1, 3)[:, 0])


def _angles(names: Sequence[str], others: Sequence[str]) -> np.ndarray:
    a, b = (p / np.linalg.norm(p, axis=1)[:, None] for p in map(scalp_positions, (names, others)))
    return np.asarray(np.arccos((a @ b.T).clip(-1, 1)))


def _splines(missing: Sequence[str], used: Sequence[str]) -> np.ndarray:
    """MNE's interpolation as a matrix [missing, used], which is what it makes of an identity."""
    import mne

    names = [*used, *missing]
    info = mne.create_info(names, 1.0, "eeg")
    for channel, place in zip(info["chs"], scalp_positions(names), strict=True):
        channel["loc"][:3] = place
    info["bads"] = list(missing)
    raw = mne.io.RawArray(np.eye(len(names), len(used)), info, verbose="error")
    return np.asarray(
        raw.interpolate_bads(origin=(0, 0, 0), verbose="error").get_data()[len(used) :]
    )
