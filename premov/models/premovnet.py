"""PreMovNet-I (an MLP) and PreMovNet-II (a CNN-LSTM), after Jain and Kumar 2022.

Each maps a lagged window of delta-band EEG [batch, n_chans, n_times] to the scaled targets
[batch, n_outputs] at the window's last sample. ``conf/model/premovnet_*.yaml`` holds the layer
sizes and the training recipe. The sizes are a reconstruction: see docs/models.md.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from premov.config.fields import DropoutRate, LayerSize, SampleCount
from premov.config.typed import require
from premov.folds.windows import Shape


class PremovnetMlp(nn.Module):
    """PreMovNet-I: batch norm, dense layers with ReLU, and a linear output."""

    name = "premovnet_mlp"

    def __init__(self, shape: Shape, *, hidden: tuple[LayerSize, ...]) -> None:
        super().__init__()
        sizes = (shape.n_times * shape.n_chans, *hidden)
        self.norm = nn.BatchNorm1d(sizes[0])
        self.dense = nn.Sequential()
        for n_in, n_out in pairwise(sizes):
            self.dense.append(nn.Linear(n_in, n_out))
            self.dense.append(nn.ReLU())
        self.dense.append(nn.Linear(sizes[-1], shape.n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        x = x.transpose(1, 2).flatten(1)  # [batch, n_times x n_chans]
        return self.dense(self.norm(x))


class PremovnetCnnLstm(nn.Module):
    """PreMovNet-II: batch norm, temporal convolutions with max-pooling, an LSTM, a dense head.

    The convolutions are 2-D with a height of 1, because those can use channels-last memory, which
    is faster than ``Conv1d``.
    """

    name = "premovnet_cnn_lstm"

    def __init__(
        self,
        shape: Shape,
        *,
        filters: tuple[LayerSize, ...],
        kernels: tuple[LayerSize, ...],
        pools: tuple[SampleCount, ...],
        dropout: DropoutRate,
        lstm: LayerSize,
        dense: LayerSize,
    ) -> None:
        super().__init__()
        same_length = len(filters) == len(kernels) == len(pools) > 0
        require(
            same_length, "model.filters", list(filters), "as many as model.kernels and model.pools"
        )

        self.convolutions = nn.Sequential(nn.BatchNorm2d(shape.n_chans))
        sizes = pairwise((shape.n_chans, *filters))
        for (n_in, n_out), kernel, pool in zip(sizes, kernels, pools, strict=True):
            self.convolutions += nn.Sequential(
                nn.ZeroPad2d(((kernel - 1) // 2, kernel // 2, 0, 0)),  # "same" padding
                nn.Conv2d(n_in, n_out, (1, kernel)),
                nn.MaxPool2d((1, pool), ceil_mode=True),  # ceil_mode keeps the newest samples
                nn.ReLU(),  # commutes with max-pooling, and is cheaper after it
            )
        self.convolutions.append(nn.Dropout(dropout))
        self.lstm = nn.LSTM(filters[-1], lstm, batch_first=True)
        self.head = nn.Sequential(
            nn.Linear(lstm, dense),
            nn.ReLU(),
            nn.Linear(dense, shape.n_outputs),
        )

    def forward(self, x: Tensor) -> Tensor:
        # Channels-last memory is not safe on Apple's MPS.
        memory_format = torch.contiguous_format if x.is_mps else torch.channels_last
        x = x[:, :, None].contiguous(memory_format=memory_format)  # [batch, n_chans, 1, n_times]
        features = self.convolutions(x)[:, :, 0].transpose(1, 2)  # [batch, time steps, filters]
        outputs, _ = self.lstm(features)  # [batch, time steps, lstm]
        return self.head(outputs[:, -1])
