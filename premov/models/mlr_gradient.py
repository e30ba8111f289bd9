"""mLR as a network, for a loss or an optimizer that the exact solve cannot have."""

from torch import nn

from premov.models.base import Shape, Solution
from premov.models.mlr import Mlr
from premov.windows import Windows


class MlrGradient(Mlr):
    """The same linear layer, trained by gradient descent."""

    name = "mlr_gradient"
    closed_form = False

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        nn.init.zeros_(self.linear.weight)  # random weights would stay where the data has no say

    def solve(self, windows: Windows) -> Solution:
        return Solution()
