"""A quaternion that changes its sign, which is how a rotation in four columns wraps."""

import re
from collections.abc import Sequence

import numpy as np

_LONGEST_STEP_S = 0.25  # in a longer gap, the hand may really have turned that far


def find_quaternion(names: Sequence[str], column: int) -> list[int]:
    """The four columns, like ``rot_w`` to ``rot_z`` or ``q0`` to ``q3``, or else none."""
    keys = [name.casefold() for name in names]
    own = keys[column]
    for letter in reversed(list(re.finditer("[wxyz0-3]", own))):
        before, after = own[: letter.start()], own[letter.end() :]
        wanted = [before + part + after for part in ("0123" if letter[0].isdigit() else "wxyz")]
        if re.search(r"q|rot|ori|\br$", before) and all(key in keys for key in wanted):
            return [keys.index(key) for key in wanted]
    return []


def steady_signs(parts: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """What to multiply each row of ``parts`` [4, rows] by. q and -q are the same rotation."""
    signs = np.ones(len(times_s))
    rows = np.flatnonzero(abs(np.linalg.norm(parts, axis=0) - 1) < 0.02)
    dots = (parts[:, rows[1:]] * parts[:, rows[:-1]]).sum(0)
    if ((dots < -0.9) & (np.diff(times_s[rows]) < _LONGEST_STEP_S)).any():
        signs[rows[1:]] = np.cumprod(np.where(dots < 0, -1, 1))
        # Either sign would do. This choice is the same in runs that hold the hand alike.
        mean = parts[:, rows] @ signs[rows]
        signs *= np.sign(mean[abs(mean).argmax()])
    return signs
