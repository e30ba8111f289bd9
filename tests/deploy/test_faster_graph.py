"""The rewritten graph of a live step gives what torch's own layers give."""

import pytest
import torch
from torch import nn

import premov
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


class ChannelsLast(nn.Module):
    """Its view works only on the layout of memory that torch's own convolution keeps."""

    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.conv, self.linear = nn.Conv2d(n_chans, 4, 1), nn.Linear(4 * n_times, n_outputs)

    def forward(self, x):
        y = self.conv(x.transpose(1, 2).contiguous()[:, None].permute(0, 3, 1, 2))
        return self.linear(y.permute(0, 2, 3, 1).view(x.size(0), -1))


@pytest.mark.parametrize("rewritten", [True, False])
def test_an_export_keeps_the_rewrite_only_where_it_works(planted, quick, rewritten):
    data = premov.DataModule(planted(n_runs=1), quick({"preprocess.ica": "none"}))
    network = ChannelsLast(data.n_chans, data.n_times, data.n_outputs)
    if rewritten:
        network = nn.Sequential(
            nn.Unflatten(2, (1, -1)), network.conv, nn.Flatten(), network.linear
        )
    premov.export(data.decoder(network), "decoder.pt")
    decoder, eeg = torch.jit.load("decoder.pt"), 1e-5 * torch.randn(data.n_chans, 200)
    assert ("convolution" not in str(decoder.step.graph)) == rewritten
    torch.testing.assert_close(decoder.step(eeg), decoder(eeg), atol=1e-3, rtol=0)
