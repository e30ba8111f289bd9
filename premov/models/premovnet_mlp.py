"""PreMovNet-I (Jain and Kumar 2022). The sizes are a reconstruction: see docs/models.md."""

from itertools import pairwise

from torch import Tensor, nn

from premov.config.typed import require
from premov.folds.windows import Shape
from premov.limits import require_network_size


class PremovnetMlp(nn.Module):
    """Batch norm, dense layers with ReLU, and a linear output."""

    name = "premovnet_mlp"

    def __init__(self, shape: Shape, *, hidden: tuple[int, ...]) -> None:
        super().__init__()
        require(all(size > 0 for size in hidden), "model.hidden", list(hidden), "sizes above 0")
        sizes = (shape.n_chans * shape.n_times, *hidden)
        require_network_size("model.hidden", sum(a * b for a, b in pairwise(sizes)))
        self.norm = nn.BatchNorm1d(sizes[0])
        dense = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
        self.dense = nn.Sequential(*dense, nn.Linear(sizes[-1], shape.n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        # [batch, channels, times] -> [batch, times x channels]
        return self.dense(self.norm(x.transpose(1, 2).flatten(1)))
