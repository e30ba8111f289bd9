"""Confidence intervals and p values for paired differences, and their correction."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

ALPHA = 0.05


@dataclass(frozen=True)
class Difference:
    """An estimate, its 95% confidence interval and a two-sided p value, from ``n`` units."""

    difference: float
    ci_low: float
    ci_high: float
    p: float
    n: int


def t_difference(estimate: float, standard_error: float, n: int) -> Difference:
    """Compute Student's interval and test with n - 1 degrees of freedom; NaN if n < 2."""
    if n < 2 or np.isnan(standard_error):
        return Difference(estimate, np.nan, np.nan, np.nan, n)
    if standard_error < 1e-12 * abs(estimate) or standard_error == 0:
        # With zero variance, fall back on the sign test.
        return Difference(estimate, estimate, estimate, 2.0 ** (1 - n) if estimate else 1.0, n)
    margin = float(stdtrit(n - 1, 1 - ALPHA / 2)) * standard_error
    p = float(2 * stdtr(n - 1, -abs(estimate) / standard_error))
    return Difference(estimate, estimate - margin, estimate + margin, p, n)


def paired_t(differences: np.ndarray) -> Difference:
    """Run a paired t test, given one difference per subject."""
    n = len(differences)
    error = differences.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
    return t_difference(float(differences.mean()) if n else np.nan, float(error), n)


def holm(p: np.ndarray) -> np.ndarray:
    """Adjust p values by Holm's method, keeping the shape. NaN is not counted, and stays NaN."""
    flat = np.array(p, dtype=float).ravel()
    order = np.argsort(flat)[: np.isfinite(flat).sum()]
    flat[order] = np.minimum(1, np.maximum.accumulate(flat[order] * np.arange(len(order), 0, -1)))
    return flat.reshape(np.shape(p))
