"""Rewrites of a frozen TorchScript graph that shorten a live step, and change only its rounding.

A step runs the network on one window. torch's kernels are made for large batches, so on one window
they spend most of their time getting ready. In a frozen graph every weight is a constant, and so
that work can be done once, here. `export` compares the result with the trained decoder.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# torch gives no usable types for the parts of a graph.
Graph = Any
Node = Any
Value = Any

_CONVOLUTION = "aten::_convolution"
# Its arguments after the input, weight and bias: stride, padding, dilation, transposed, the
# output's padding, and groups.
_PLAIN_OPTIONS = [[1, 1], [0, 0], [1, 1], False, [0, 0], 1]
_INTEGER_OPERATIONS = {
    "aten::mul": "aten::mul",
    "aten::mul_": "aten::mul",
    "aten::floor_divide": "aten::floordiv",
}
# The input is [batch, channels, height, width] and the kernel [filters, height x width x channels].
_PRODUCT = """
def product(x: Tensor, kernel: Tensor, bias: Tensor, height: int, width: int) -> Tensor:
    patches = x.unfold(2, height, 1).unfold(3, width, 1).permute(0, 2, 3, 4, 5, 1)
    return (patches.flatten(3) @ kernel.t() + bias).permute(0, 3, 1, 2).contiguous()
"""


def has_convolutions(graph: Graph) -> bool:
    """Other graphs have next to nothing to gain."""
    return bool(graph.findAllNodes(_CONVOLUTION))


def speed_up(graph: Graph) -> None:
    """Rewrite, in place, the graph of one method of a frozen module."""
    for node in graph.findAllNodes("aten::max_pool2d"):
        _skip_pool_of_one(node)
    for node in graph.findAllNodes("aten::Int"):
        _compute_size_with_integers(graph, node)
    for node in graph.findAllNodes(_CONVOLUTION):
        _merge_with_previous(graph, node)
    torch._C._jit_pass_dce(graph)
    for node in graph.findAllNodes(_CONVOLUTION):
        _convolve_by_product(graph, node)
    torch._C._jit_pass_dce(graph)


def _skip_pool_of_one(node: Node) -> None:
    """Deep4Net shrinks its pools to one sample to fit a short window. They then only copy."""
    x, *options = node.inputs()
    size, stride, padding = (option.toIValue() for option in options[:3])
    if size == stride == [1, 1] and padding == [0, 0] and len(x.uses()) == 1:
        node.output().replaceAllUsesWith(x)


def _compute_size_with_integers(graph: Graph, node: Node) -> None:
    """A trace does its arithmetic on sizes with tensors, which is many times slower."""
    with graph.insert_point_guard(node):
        if (size := _as_integer(graph, node.inputsAt(0))) is not None:
            node.output().replaceAllUsesWith(size)


def _as_integer(graph: Graph, value: Value) -> Value | None:
    """The same number with no tensor, if it is made of sizes and whole constants alone."""
    node, constant = value.node(), value.toIValue()
    if isinstance(constant, Tensor):
        whole = constant.dim() == 0 and constant.dtype == torch.int64
        return graph.insertConstant(int(constant)) if whole else None
    if len(value.uses()) > 1 and any(use.user.kind().endswith("_") for use in value.uses()):
        return None  # it may be changed in place before it is read here
    if node.kind() == "prim::NumToTensor":
        return node.input() if node.input().type().kind() == "IntType" else None
    if node.kind() not in _INTEGER_OPERATIONS:
        return None
    operands = [_as_integer(graph, operand) for operand in node.inputs()]
    if any(operand is None for operand in operands):
        return None
    return graph.insert(_INTEGER_OPERATIONS[node.kind()], operands)


def _plain_weights(node: Node) -> tuple[Tensor, Tensor] | None:
    """The kernel and bias of a two-dimensional convolution with no stride, padding or groups."""
    if node.kind() != _CONVOLUTION:
        return None
    _, kernel, bias, *options = (value.toIValue() for value in node.inputs())
    if kernel is None or options[: len(_PLAIN_OPTIONS)] != _PLAIN_OPTIONS:
        return None
    if node.inputsAt(2).type().kind() == "NoneType":
        bias = kernel.new_zeros(len(kernel))
    return None if bias is None else (kernel, bias)


def _merge_with_previous(graph: Graph, node: Node) -> None:
    """A temporal and then a spatial convolution are both linear, so one can do the work of two."""
    previous = node.inputsAt(0).node()
    before, after = _plain_weights(previous), _plain_weights(node)
    if before is None or after is None or len(previous.output().uses()) > 1:
        return
    first, first_bias, second, second_bias = (weights.double() for weights in (*before, *after))
    kernel = functional.conv_transpose2d(second, first)  # the full convolution of the two kernels
    if kernel.numel() > first.numel() + second.numel():  # it would be more work than the two
        return
    bias = second_bias + second.sum((2, 3)) @ first_bias
    with graph.insert_point_guard(node):
        node.replaceInput(0, previous.inputsAt(0))
        node.replaceInput(1, graph.insertConstant(kernel.to(after[0].dtype)))
        node.replaceInput(2, graph.insertConstant(bias.to(after[0].dtype)))


def _convolve_by_product(graph: Graph, node: Node) -> None:
    """torch would reorder the kernel, or copy the input one value at a time, at every step."""
    if (weights := _plain_weights(node)) is None:
        return
    kernel, bias = weights
    constants = kernel.permute(0, 2, 3, 1).flatten(1).contiguous(), bias, *kernel.shape[2:]
    product = torch.jit.CompilationUnit(_PRODUCT).product
    with graph.insert_point_guard(node):
        arguments = [node.inputsAt(0), *map(graph.insertConstant, constants)]
        (output,) = graph.insertGraph(product.graph, arguments)
    node.output().replaceAllUsesWith(output)
