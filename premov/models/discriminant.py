"""A classifier of whole epochs: features, then scikit-learn's linear discriminant."""

import numpy as np
import torch
from torch import Tensor, nn

from premov.errors import PremovError
from premov.models.base import Model, Shape
from premov.typed import require
from premov.windows import Windows


class Discriminant(Model):
    """``shrinkage``, from 0 to 1, pulls the features' covariance towards a sphere."""

    classifier = closed_form = in_centimetres = True

    def __init__(self, shape: Shape, n_features: int, shrinkage: float) -> None:
        super().__init__(shape)
        require(0 <= shrinkage <= 1, "model.shrinkage", shrinkage, "a number from 0 to 1")
        self.shrinkage = shrinkage
        self.linear = nn.Linear(n_features, shape.n_outputs, dtype=torch.float64)

    def features(self, x: Tensor) -> Tensor:
        """[batch, channels, times] -> [batch, features]."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(self.features(x).double())

    def labelled_epochs(self, windows: Windows) -> tuple[Tensor, np.ndarray]:
        """The epochs [trials, channels, times] and the number of each one's class."""
        x, one_hot = windows.batch(windows.trials[:, 0])
        counts = one_hot[:, 0].sum(0)
        if counts.min() < 1 or len(x) <= len(counts):
            raise PremovError(
                f"A fold has too few trials of class {self.shape.targets[int(counts.argmin())]} to "
                "learn from. Add trials, or use split=kfold split.shuffle=true."
            )
        return x, one_hot[:, 0].argmax(1).numpy()

    def discriminate(self, x: Tensor, labels: np.ndarray) -> np.ndarray:
        """Fit the last layer, and return the epochs' features."""
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        features = self.features(x).double().numpy()
        scale = np.where(np.ptp(features, axis=0) > 0, features.std(0), 1)
        lda = LinearDiscriminantAnalysis("lsqr", self.shrinkage or None)
        lda.fit(features / scale, labels)
        weight, bias = lda.coef_ / scale, lda.intercept_
        if len(bias) == 1:  # the second class's log odds
            weight, bias = np.vstack([0 * weight, weight]), np.r_[0, bias]
        self.linear.weight.data, self.linear.bias.data = torch.tensor(weight), torch.tensor(bias)
        return features
