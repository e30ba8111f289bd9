"""The rewritten graph of a live step gives what torch's own layers give."""

import pytest
import torch
from torch import nn

from premov.deploy.faster_graph import speed_up

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
NETWORKS = {
    "time, then space": (lambda: [nn.Conv2d(1, 5, (1, 7)), nn.Conv2d(5, 5, (4, 1), bias=False)], 0),
    "a pool of one": (lambda: [nn.Conv2d(1, 3, (2, 3)), nn.MaxPool2d(1), nn.ELU(inplace=True)], 0),
    "strides and groups": (lambda: [nn.Conv2d(1, 4, 2, stride=2), nn.Conv2d(4, 4, 2, groups=2)], 2),
    "padding": (lambda: [nn.Conv2d(1, 2, 3, padding=1), nn.Conv2d(2, 2, 3)], 1),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_only_plain_convolutions_become_products_and_no_value_changes(name):
    layers, n_left = NETWORKS[name]
    network, x = nn.Sequential(*layers()).eval(), torch.randn(3, 1, 4, 20)
    frozen = torch.jit.freeze(torch.jit.trace(network, x[:2]))
    speed_up(frozen.graph)
    assert len(frozen.graph.findAllNodes("aten::_convolution")) == n_left
    torch.testing.assert_close(frozen(x), network(x), atol=1e-5, rtol=1e-5)
