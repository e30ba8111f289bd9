"""PreMovNet-II (Jain and Kumar 2022). The sizes are a reconstruction: see docs/models.md."""

import math

import torch
from torch import Tensor, nn

from premov.config.typed import require
from premov.folds.windows import Shape
from premov.limits import MAX_SAMPLES, require_network_size, require_within


class PremovnetCnnLstm(nn.Module):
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
        super().__init__()
        alike = len(filters) == len(kernels) == len(pools) > 0
        require(alike, "model.filters", list(filters), "as many as model.kernels and model.pools")
        smallest = min(*filters, *kernels, *pools, lstm, dense)
        require(smallest > 0, "A size of the model", smallest, "1 or more")
        require(0 <= dropout < 1, "model.dropout", dropout, "at least 0 and below 1")
        inputs = (shape.n_chans, *filters[:-1])
        n_weights = sum(map(math.prod, zip(inputs, filters, kernels, strict=True)))
        n_weights += lstm * (4 * (filters[-1] + lstm) + dense)
        require_network_size("model.filters, model.kernels, model.lstm and model.dense", n_weights)
        require_within(max(pools), MAX_SAMPLES, "model.pools spans", "samples", "Lower it.")
        # Two-dimensional layers of height 1 can work on channels-last memory, which is faster.
        layers: list[nn.Module] = [nn.BatchNorm2d(shape.n_chans)]
        for n_in, n_out, kernel, pool in zip(inputs, filters, kernels, pools, strict=True):
            layers += [
                nn.ZeroPad2d(((kernel - 1) // 2, kernel // 2, 0, 0)),
                nn.Conv2d(n_in, n_out, (1, kernel)),
                nn.MaxPool2d((1, pool), ceil_mode=True),  # keeps the newest samples
                nn.ReLU(),  # the same as before the pooling, on fewer values
            ]
        self.convolutions = nn.Sequential(*layers, nn.Dropout(dropout))
        self.lstm = nn.LSTM(filters[-1], lstm, batch_first=True)
        self.head = nn.Sequential(
            nn.Linear(lstm, dense), nn.ReLU(), nn.Linear(dense, shape.n_outputs)
        )

    def forward(self, x: Tensor) -> Tensor:
        # Channels-last memory is not safe on Apple's MPS.
        layout = torch.contiguous_format if x.is_mps else torch.channels_last
        x = x[:, :, None].contiguous(memory_format=layout)  # [batch, channels, 1, times]
        steps = self.convolutions(x)[:, :, 0].transpose(1, 2)  # [batch, pooled times, filters]
        return self.head(self.lstm(steps)[0][:, -1])
