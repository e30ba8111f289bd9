"""PreMovNet-II (Jain and Kumar 2022). The sizes are a reconstruction: see docs/models.md."""

import torch
from torch import Tensor, nn

from premov.models.base import Model, Shape
from premov.solvers.cpu_layers import convolve_pool, last_lstm_output, norm_convolve_pool
from premov.typed import require

_LARGE_BATCH = 32  # windows. For fewer, torch's own layers are as fast.
# With AVX-512, torch's own layers (oneDNN) are faster than the products (MKL, at half rate on AMD).
_LAYERS_ARE_FASTER = torch.backends.cpu.get_cpu_capability() == "AVX512"
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


class PremovnetCnnLstm(Model):
    """Batch norm, convolutions with max-pooling, dropout, an LSTM, a dense layer and the output."""

    name = "premovnet_cnn_lstm"

    def __init__(
        self,
        shape: Shape,
        *,
        filters: tuple[int, ...],
        kernels: tuple[int, ...],
        pools: tuple[int, ...],
        dropout: float,
        lstm: int,
        dense: int,
    ) -> None:
        super().__init__(shape)
        alike = len(filters) == len(kernels) == len(pools) > 0
        require(alike, "model.filters", list(filters), "as many as model.kernels and model.pools")
        smallest = min(*filters, *kernels, *pools, lstm, dense)
        require(smallest > 0, "A size of the model", smallest, "1 or more")
        require(0 <= dropout < 1, "model.dropout", dropout, "at least 0 and below 1")
        # Two-dimensional layers of height 1 can work on channels-last memory, which is faster.
        layers: list[nn.Module] = [nn.BatchNorm2d(shape.n_chans)]
        inputs = (shape.n_chans, *filters[:-1])
        for n_in, n_out, kernel, pool in zip(inputs, filters, kernels, pools, strict=True):
            layers += [
                nn.ZeroPad2d(((kernel - 1) // 2, kernel // 2, 0, 0)),
                nn.Conv2d(n_in, n_out, (1, kernel)),
                nn.MaxPool2d((1, pool), ceil_mode=True),  # keeps the newest samples
                nn.ReLU(),  # the same as before the pooling, on fewer values
            ]
        self.convolutions = nn.Sequential(*layers, nn.Dropout(dropout))
        self.pools = pools
        self.lstm = nn.LSTM(filters[-1], lstm, batch_first=True)
        self.head = nn.Sequential(
            nn.Linear(lstm, dense), nn.ReLU(), nn.Linear(dense, shape.n_outputs)
        )

    def forward(self, x: Tensor) -> Tensor:
        by_products = _suits_products(x) and self._has_plain_layers()
        return self.head(self._by_products(x) if by_products else self._by_layers(x))

    def _has_plain_layers(self) -> bool:
        """Pruning and Grad-CAM hook into the layers, and weight averaging removes the momentum."""
        layers = [*self.convolutions.modules(), self.lstm]
        hooked = any(getattr(layer, kind) for layer in layers for kind in _HOOKS)
        return not hooked and self.convolutions[0].momentum is not None

    def _by_layers(self, x: Tensor) -> Tensor:
        """The LSTM's last output. This is the definition, and it is what an export holds."""
        # Channels-last memory is not safe on Apple's MPS.
        layout = torch.contiguous_format if x.is_mps else torch.channels_last
        x = x[:, :, None].contiguous(memory_format=layout)  # [batch, channels, 1, times]
        steps = self.convolutions(x)[:, :, 0].transpose(1, 2)  # [batch, pooled times, filters]
        return self.lstm(steps)[0][:, -1]

    def _by_products(self, x: Tensor) -> Tensor:
        """The same values as `_by_layers`, with gradients that take less time on a CPU."""
        norm, *layers, dropout = self.convolutions
        assert isinstance(norm, nn.BatchNorm2d)
        first, *later = (layer for layer in layers if isinstance(layer, nn.Conv2d))
        x = x.permute(2, 0, 1)  # [times, batch, channels]
        x = norm_convolve_pool(x, norm, first, self.pools[0]).relu_()
        for conv, pool in zip(later, self.pools[1:], strict=True):
            x = convolve_pool(x, conv, pool).relu_()
        # In this order of memory, a seed drops the same values as it does in `_by_layers`.
        steps = dropout(x.transpose(0, 1).contiguous())
        return last_lstm_output(steps.transpose(0, 1), self.lstm)


def _suits_products(x: Tensor) -> bool:
    """The products save time only where the weights' gradients are wanted.

    They cannot be exported, run in mixed precision, or give the gradient of the EEG itself.
    """
    if torch.jit.is_tracing() or torch.compiler.is_compiling() or torch.is_autocast_enabled("cpu"):
        return False
    saves_time = x.is_cpu and len(x) >= _LARGE_BATCH and not _LAYERS_ARE_FASTER
    return saves_time and torch.is_grad_enabled() and not x.requires_grad
