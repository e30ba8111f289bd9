"""Interpolate the channels that a montage lacks from the electrodes around them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from premov.channels import (
    find_channel,
    match_channels,
    near_eyes,
    scalp_positions,
    with_position_names,
)
from premov.errors import PremovError
from premov.notes import Code, Note, listing

_N_NEAREST = 3
_UNWANTED_PENALTY = 1.5  # on the distance of an electrode outside the selection: it may add EMG
_NEAR_RADIANS = 0.5  # a little more than from C3 to FC3
_RENAME = "Give the electrodes their 10-20 names with data.rename."


@dataclass(frozen=True, eq=False)
class Interpolation:
    """``matrix`` [wanted, recorded] maps the recorded channels to the wanted ones.

    The rank of the result cannot exceed the number of electrodes used. ``interpolated_channels``
    are the channels beyond that number, which are linear combinations of the others.
    """

    matrix: np.ndarray
    interpolated_channels: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()


def can_interpolate(names: Sequence[str], recorded: Sequence[str]) -> np.ndarray:
    """Return a mask of the ``names`` that have a known position.

    Most recorded channels must have one too, or a label such as C3 may be just a socket number.
    """
    return _has_position(names) & (_has_position(recorded).mean() > 0.5)


def interpolate_channels(
    wanted: Sequence[str], recorded: Sequence[str], source: str
) -> Interpolation:
    """Map the ``recorded`` channels to the ``wanted`` ones, interpolating those that are missing.

    It uses spherical splines (Perrin et al. 1989) on the wanted and the nearest electrodes.
    """
    recorded = with_position_names(recorded)
    missing = [name for name in wanted if not find_channel(name, recorded)]
    if missing and not (has_position := can_interpolate(missing, recorded)).all():
        unplaced = [
            name for name, is_known in zip(missing, has_position, strict=True) if not is_known
        ]
        match_channels(unplaced, recorded, source, f"It cannot be interpolated. {_RENAME}")
    present = [name for name in wanted if name not in missing]
    rows = match_channels(present, recorded, source, _RENAME)
    matrix = np.zeros((len(wanted), len(recorded)))
    matrix[[i for i, name in enumerate(wanted) if name in present], rows] = 1
    if not missing:
        return Interpolation(matrix)

    from scipy.optimize import linear_sum_assignment

    angles = _angles(missing, recorded)
    is_wanted = np.isin(np.arange(len(recorded)), rows)
    is_far = ~_has_position(recorded) | (~is_wanted & [near_eyes(name) for name in recorded])
    costs = np.where(is_far, np.inf, np.where(is_wanted, 1, _UNWANTED_PENALTY) * angles)
    is_used = ~is_far & (is_wanted | np.isin(range(len(recorded)), costs.argsort()[:, :_N_NEAREST]))
    n_near = len(present) + (angles[:, is_used] < _NEAR_RADIANS).any(1).sum()
    if is_used.sum() < 2 or n_near < min(_N_NEAREST, len(wanted)):
        raise PremovError(
            f"{source} has too few electrodes near {listing(missing, 6)} to interpolate them. "
            f"It has {listing(recorded, 8)}. {_RENAME}"
        )
    used = [name for name, is_source in zip(recorded, is_used, strict=True) if is_source]
    matrix[np.ix_([name in missing for name in wanted], is_used)] = _spline_matrix(missing, used)

    others = np.flatnonzero(is_used & ~is_wanted)
    substituted = {missing[i] for i in linear_sum_assignment(angles[:, others])[0]}
    sources = f"{len(used)} electrodes"
    if len(others):
        sources += f", among them {listing([recorded[i] for i in others.tolist()], 8)}"
    interpolated_channels = tuple(name for name in missing if name not in substituted)
    note = Code.CHANNELS_INTERPOLATED.note(channels=", ".join(missing), sources=sources)
    return Interpolation(matrix, interpolated_channels, (note,))


def _has_position(names: Sequence[str]) -> np.ndarray:
    return np.isfinite(scalp_positions(names).reshape(-1, 3)[:, 0])


def _angles(names: Sequence[str], others: Sequence[str]) -> np.ndarray:
    """Return the angles [names, others] between the electrodes, in radians."""
    a, b = (p / np.linalg.norm(p, axis=1)[:, None] for p in map(scalp_positions, (names, others)))
    return np.asarray(np.arccos((a @ b.T).clip(-1, 1)))


def _spline_matrix(missing: Sequence[str], used: Sequence[str]) -> np.ndarray:
    """Return MNE's interpolation as a matrix [missing, used], by applying it to an identity."""
    import mne

    names = [*used, *missing]
    info = mne.create_info(names, 1.0, "eeg")
    for channel, position in zip(info["chs"], scalp_positions(names), strict=True):
        channel["loc"][:3] = position
    info["bads"] = list(missing)
    raw = mne.io.RawArray(np.eye(len(names), len(used)), info, verbose="error")
    return np.asarray(
        raw.interpolate_bads(origin=(0, 0, 0), verbose="error").get_data()[len(used) :]
    )
