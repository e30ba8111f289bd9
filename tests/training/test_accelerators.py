"""There is no GPU in the tests. Torch's meta device refuses any tensor that was left on the CPU."""

import copy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import premov
from premov.config.presets import preset_names
from premov.models.creation import create_model, is_classifier
from premov.training.callbacks import WarmupWeightAveraging
from premov.training.datamodule import WindowLoader


class Sequence(nn.Conv1d):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs, 3)


CHANGES = {"braindecode": {"model.network": "SCCNet"}, "custom": {"model.module": Sequence}}
REGRESSORS = [
    m for m in preset_names("model") if not is_classifier(premov.configure(model=m).model)
]


class OneDevice(TorchFunctionMode):
    """As strict as a GPU, and stricter than the meta device alone."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        tensors = [
            t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.dim()
        ]
        assert function is torch.Tensor.to or len({t.device for t in tensors}) < 2, function
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", REGRESSORS)
def test_a_training_step_and_the_decoder_stay_on_the_accelerator(planted, quick, name):
    settings = quick({"preprocess.ica": "none"} | CHANGES.get(name, {}), model=name)
    data = premov.DataModule(planted(n_runs=1), settings)
    model = create_model(settings.model, data.fold_windows.shape)
    decoder = data.decoder(model).to("meta")
    with OneDevice():
        rows = decoder.decode_with_gaps(torch.zeros(8, 300, dtype=torch.float64, device="meta"))
    assert (rows.device.type, rows.shape) == ("meta", (150, 2))
    if model.is_trainable():
        assert {t.dtype for t in model.state_dict().values()} <= {torch.float32, torch.int64}  # MPS
        batch = next(iter(WindowLoader(data.fold_windows.fit_data(model).train, model.crop)))
        module, batch = premov.DecoderModule(model).to("meta"), [t[:4].to("meta") for t in batch]
        with OneDevice():
            loss = module.training_step(batch)
        loss.backward()
        assert all(w.grad.is_meta for w in model.parameters() if w.grad is not None)


def test_moving_a_devices_decoder_leaves_no_tensor_behind():
    example = Path(__file__).parents[2] / "checkpoints/example_format3.ckpt"
    decoder = premov.load_decoder(example)
    decoder.step(1e-5 * torch.randn(len(decoder.channels), 50))
    assert decoder.detector is not None
    for stage in decoder.to("meta").modules():
        held = tree_leaves([*vars(stage).values()])
        assert all(t.is_meta for t in held if isinstance(t, torch.Tensor)), type(stage)


def test_a_network_is_scored_where_it_is_while_the_filters_stay_on_the_cpu(planted, quick):
    data = premov.DataModule(planted(n_runs=1), quick({"preprocess.ica": "none"}))
    parts = data.decoder(Sequence(8, 2)).parts
    decoder = premov.Decoder(replace(parts, model=copy.deepcopy(parts.model).to("meta")))
    seen = []
    decoder.parts.model.register_forward_hook(
        lambda _, x, y: seen.append(x[0].device.type) or torch.ones(y.shape)
    )
    assert decoder(torch.zeros(8, 100)).is_cpu and seen == ["meta"]


def test_the_average_follows_the_network_to_its_accelerator():
    module, average = premov.DecoderModule(nn.BatchNorm1d(2)), WarmupWeightAveraging(1)
    trainer = type("Trainer", (), {"num_training_batches": 8, "accumulate_grad_batches": 1})
    average.setup(trainer, module, "fit")  # Lightning copies it here, and moves it later
    average.on_train_start(trainer, module.to("meta"))
    assert all(t.is_meta for t in average._average_model.module.state_dict().values())
