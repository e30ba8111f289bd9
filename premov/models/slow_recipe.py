"""How premov's own window networks, the PreMovNets and `mlr_gradient`, are trained by default."""

from typing import Self

import torch
from torch import nn

from premov.folds.windows import FitData
from premov.models.adapters import WindowNetwork
from premov.models.base import SLOW_HZ, Descend, FitReport


class SlowPotentialNetwork(WindowNetwork):
    """On few trials such a network learns their noise, before it has even found the targets' scale.

    So its last layer starts at that scale, and it is shown mixtures of windows.
    """

    bands_hz = (SLOW_HZ,)

    def fit(self, data: FitData, descend: Descend, start: Self | None = None) -> FitReport:
        if not (data.as_published or data.scaling.has_classes):
            targets = torch.from_numpy(data.train.targets[data.train.index()]).float()
            *_, last = (layer for layer in self.modules() if isinstance(layer, nn.Linear))
            last.bias.data = targets.mean(0)
            last.weight.data *= targets.std(0)[:, None]
        return super().fit(data, descend, start)

    def default_augment(self, data: FitData) -> str:
        return "standard"
