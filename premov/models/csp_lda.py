"""Common spatial patterns, log variance and LDA (Ramoser et al. 2000; Clauzel et al.)."""

import numpy as np
import torch
from torch import Tensor

from premov.config.fields import (
    Fraction,
)
from premov.config.typed import require
from premov.folds.windows import Shape
from premov.models.base import FitReport
from premov.models.discriminant import Discriminant
from premov.solvers.csp import CspCourse, csp_filters, epoch_covariances


class CspLda(Discriminant):
    """CSP filters, log variance, LDA.

    With ``normalise``, as in Ramoser et al., every trial has equal weight in CSP, and each filter's
    variance is divided by the sum over the filters.
    """

    name = "csp_lda"
    filters: Tensor

    def __init__(
        self, shape: Shape, *, n_filters: int, normalise: bool, shrinkage: Fraction
    ) -> None:
        require(n_filters > normalise, "model.n_filters", n_filters, f"{1 + normalise} or more")
        super().__init__(shape, n_filters, shrinkage)
        self.normalise = normalise
        self.register_buffer("filters", torch.zeros(n_filters, shape.n_chans))

    def features(self, x: Tensor) -> Tensor:
        power = (self.filters @ x).square().mean(2) + 1e-20  # [batch, n_filters]
        return (power / power.sum(1, keepdim=True) if self.normalise else power).log()

    def solve(self, x: Tensor, labels: np.ndarray) -> FitReport:
        per_epoch = epoch_covariances(x.numpy(), self.normalise)
        covariances = np.array([per_epoch[labels == label].mean(0) for label in np.unique(labels)])
        filters = csp_filters(covariances, len(self.filters), alternate=True)
        self.filters = torch.tensor(filters).float()
        self.discriminate(x, labels)
        patterns = filters @ covariances.mean(0)
        return FitReport(
            patterns={f"CSP {i + 1}": pattern for i, pattern in enumerate(patterns)},
            course=CspCourse(len(filters), self.normalise, self.shrinkage),
        )
