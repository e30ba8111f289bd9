"""The base of the epoch classifiers: features, then scikit-learn's linear discriminant (LDA)."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from premov.errors import PremovError
from premov.folds.windows import FitData, Shape
from premov.limits import MAX_SOLVED_WEIGHTS, require_within
from premov.models.base import FitReport, Model, TrainNetwork, refuse_start, solved_linear


class Discriminant(Model):
    """``shrinkage``, from 0 to 1, pulls the features' covariance towards a scaled identity."""

    classifier = True

    def __init__(self, shape: Shape, n_features: int, shrinkage: float) -> None:
        super().__init__(shape)
        cause, remedy = "The classifier has", "Give fewer model.n_filters, or model.edges_hz."
        require_within(n_features, MAX_SOLVED_WEIGHTS, cause, "features", remedy)
        self.shrinkage = shrinkage
        self.linear = solved_linear(n_features, shape.n_outputs)

    def features(self, x: Tensor) -> Tensor:
        """Map epochs [batch, channels, times] to [batch, features]."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(self.features(x).to(self.linear.weight.dtype))[:, :, None]

    def solve(self, x: Tensor, labels: np.ndarray) -> FitReport:
        """Fit the model to epochs [trials, channels, times] and their class indices."""
        raise NotImplementedError

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        refuse_start(self, start)
        index = data.train.index()
        x = torch.from_numpy(data.train.at(index))
        one_hot = data.train.targets[index]
        counts = one_hot.sum(0)
        if counts.min() < 1 or len(x) <= len(counts):
            raise PremovError(
                f"A fold has too few trials of class {self.shape.targets[int(counts.argmin())]} to "
                "learn from. Add trials, or use split=kfold split.shuffle=true."
            )
        return self.solve(x, one_hot.argmax(1))

    def discriminate(self, x: Tensor, labels: np.ndarray) -> np.ndarray:
        """Fit the LDA layer, and return the epochs' features."""
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        features = self.features(x).double().numpy()
        scale = np.where(np.ptp(features, axis=0) > 0, features.std(0), 1)
        lda = LinearDiscriminantAnalysis("lsqr", self.shrinkage or None)
        lda.fit(features / scale, labels)
        weight, bias = lda.coef_ / scale, lda.intercept_
        if len(bias) == 1:  # the second class's log odds
            weight, bias = np.vstack([0 * weight, weight]), np.r_[0, bias]
        self.linear.weight.data = torch.tensor(weight)
        self.linear.bias.data = torch.tensor(bias)
        return features
