"""Convolutions and an LSTM for large batches of short sequences, as plain matrix products.

torch's CPU kernels are made for long signals. On a few dozen samples they spend much of their time
on padding, on reordering memory, and on gradients that are known to be zero. These functions take
torch's own layers for their weights, and give the same values and gradients up to rounding.

Every sequence here is [times, batch, channels], so that a range of times is one block of memory.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import Function, once_differentiable
from torch.nn import functional


def norm_convolve_pool(x: Tensor, norm: nn.BatchNorm2d, conv: nn.Conv2d, pool: int) -> Tensor:
    """Batch norm, a convolution that keeps the length, and max-pooling. ``x`` gets no gradient.

    The norm's scale and shift are moved into the kernel. They then learn from the kernel's
    gradient, and the gradient of the convolution's input, which costs as much again, is not needed.
    """
    assert norm.momentum is not None and norm.num_batches_tracked is not None
    assert conv.bias is not None
    norm.num_batches_tracked += norm.training
    statistics = norm.running_mean, norm.running_var
    standard = functional.batch_norm(
        x.flatten(0, 1), *statistics, training=norm.training, momentum=norm.momentum, eps=norm.eps
    ).view(x.shape)
    kernel = conv.weight[:, :, 0].transpose(1, 2)  # [filters, taps, channels]
    n_taps = kernel.shape[1]
    # The shift is the weight of one more channel, which is 1 in the signal and 0 in the padding.
    kernel = torch.cat([kernel * norm.weight, (kernel * norm.bias).sum(2, keepdim=True)], 2)
    signal = functional.pad(standard.transpose(0, 1), (0, 1), value=1.0)
    signal = functional.pad(signal, (0, 0, (n_taps - 1) // 2, n_taps // 2))
    patches = signal.unfold(1, n_taps, 1).permute(1, 0, 3, 2)  # [times, batch, taps, channels + 1]
    pooled: Tensor = _PooledProduct.apply(patches, kernel.flatten(1), pool)
    return pooled + conv.bias


def convolve_pool(x: Tensor, conv: nn.Conv2d, pool: int) -> Tensor:
    """A convolution that keeps the length, and max-pooling."""
    assert conv.bias is not None
    kernel = conv.weight[:, :, 0].permute(2, 0, 1).contiguous()  # [taps, filters, channels]
    return _max_pool(_Convolution.apply(x.contiguous(), kernel), pool)[0] + conv.bias


def last_lstm_output(x: Tensor, lstm: nn.LSTM) -> Tensor:
    """[batch, hidden], of one layer. Its state starts at zero, so the first step leaves it out."""
    input_weight, state_weight, input_bias, state_bias = lstm.parameters()
    first, *later = functional.linear(x, input_weight, input_bias + state_bias)
    admit, _, candidate, emit = first.chunk(4, 1)
    cell = admit.sigmoid() * _tanh(candidate)
    hidden = emit.sigmoid() * _tanh(cell)
    if not later:  # DDP and weight decay expect a gradient for every weight, even if it is zero
        return hidden + 0 * state_weight[0, 0]
    for gates in later:
        admit, keep, candidate, emit = torch.addmm(gates, hidden, state_weight.T).chunk(4, 1)
        cell = keep.sigmoid() * cell + admit.sigmoid() * _tanh(candidate)
        hidden = emit.sigmoid() * _tanh(cell)
    return hidden


def _tanh(x: Tensor) -> Tensor:
    return x.contiguous().tanh()


def _max_pool(x: Tensor, pool: int) -> tuple[Tensor, Tensor]:
    """The largest of every ``pool`` times, and the time of each. The last group may be shorter."""
    image = x.flatten(1)[None, None].permute(0, 3, 1, 2)  # channels last, which torch vectorises
    found = functional.max_pool2d(image, (1, pool), ceil_mode=True, return_indices=True)
    largest, times = (part.permute(0, 2, 3, 1).view(-1, *x.shape[1:]) for part in found)
    return largest, times


class _PooledProduct(Function):
    """The max-pooled product of patches [times, batch, ...] and a kernel [filters, patch size].

    Only the patch that wins its pool adds to a filter's gradient, so the others are skipped. It
    works on one pool at a time, which fits in the processor's cache.
    """

    @staticmethod
    def forward(ctx: Any, patches: Tensor, kernel: Tensor, pool: int) -> Tensor:
        groups = [group.flatten(2).contiguous() for group in patches.split(pool)]
        largest, times = zip(*(_max_pool(group @ kernel.T, pool) for group in groups), strict=True)
        ctx.save_for_backward(*groups, *times)
        return torch.cat(largest)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        n_pools, batch, _ = gradient.shape
        groups, times = ctx.saved_tensors[:n_pools], ctx.saved_tensors[n_pools:]
        sums = []
        for group, time, weights in zip(groups, times, gradient, strict=True):
            winners = time[0].T.contiguous() * batch + torch.arange(batch)  # [filters, batch]
            # For each filter, this is the weighted sum of its winning patches.
            sums.append(
                functional.embedding_bag(
                    winners, group.flatten(0, 1), mode="sum", per_sample_weights=weights.T
                )
            )
        return None, torch.stack(sums).sum(0), None


class _Convolution(Function):
    """One product for each tap of a kernel [taps, filters, channels], and none with the padding."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, kernel: Tensor) -> Tensor:
        ctx.save_for_backward(x, kernel)
        y = x.new_zeros(*x.shape[:2], kernel.shape[1])
        for tap, read, written in _overlaps(len(x), len(kernel)):
            y[written].flatten(0, 1).addmm_(x[read].flatten(0, 1), kernel[tap].T)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        x, kernel = ctx.saved_tensors
        of_x, of_kernel = torch.zeros_like(x), torch.zeros_like(kernel)
        for tap, read, written in _overlaps(len(x), len(kernel)):
            of_y = gradient[written].flatten(0, 1)
            of_x[read].flatten(0, 1).addmm_(of_y, kernel[tap])
            of_kernel[tap].addmm_(of_y.T, x[read].flatten(0, 1))
        return of_x, of_kernel


def _overlaps(n_times: int, n_taps: int) -> Iterator[tuple[int, slice, slice]]:
    """Each tap that reaches the signal, the times that it reads, and the times that it adds to."""
    for tap in range(n_taps):
        shift = tap - (n_taps - 1) // 2
        start, stop = max(-shift, 0), min(n_times - shift, n_times)
        if start < stop:
            yield tap, slice(start + shift, stop + shift), slice(start, stop)
