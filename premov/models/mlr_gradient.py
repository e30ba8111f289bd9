"""mLR as a network, for a loss or an optimizer that the exact solve cannot have."""

from torch import Tensor, nn

from premov.folds.windows import Shape


class MlrGradient(nn.Module):
    """One linear layer on the window."""

    name = "mlr_gradient"

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.linear = nn.Linear(shape.n_times * shape.n_chans, shape.n_outputs)
        nn.init.zeros_(self.linear.weight)  # random weights would stay where the data has no say

    def forward(self, x: Tensor) -> Tensor:
        # [batch, channels, times] -> [batch, times x channels]
        return self.linear(x.transpose(1, 2).flatten(1))
