"""There is no GPU in the tests. Torch's meta device refuses any tensor that was left on the CPU."""

import copy
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import premov
from premov.config.presets import preset_names
from premov.folds.windows import Shape
from premov.models.adapters import as_model
from premov.models.creation import create_model, is_classifier
from premov.models.sequence_net import upsample_linearly
from premov.notes import Code
from premov.training.accelerators import accelerated, choose_hardware, scoring_accelerator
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


class Deterministic(TorchDispatchMode):
    """Refuses the gradients that `torch.use_deterministic_algorithms` lists as raising on CUDA."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        layers = r"upsample_(bi|tri|linear)|adaptive_|avg_pool3d|fractional_|reflection_|grid_sampl"
        assert not re.search(f"({layers}).*backward", str(function))
        return function(*args, **kwargs or {})


@pytest.fixture
def gpus(monkeypatch):
    """Three GPUs, of which torch cannot use the first. Lists those that were given a network."""
    ones, move, used = torch.ones, nn.Module.to, []

    def ones_on(*size, device=None, **keywords):
        if device in ("cuda", "cuda:0"):
            raise RuntimeError("no kernel image is available")
        return ones(*size, device=None if "cuda" in str(device) else device, **keywords)

    def move_to(module, device):
        return used.append(device) or module if "cuda" in str(device) else move(module, device)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch, "ones", ones_on)
    monkeypatch.setattr(nn.Module, "to", move_to)
    return used


def trainer(devices, accelerator="auto"):
    changes = {"trainer.devices": devices, "trainer.accelerator": accelerator}
    return premov.configure().replace(changes).trainer


@pytest.mark.parametrize(
    ("devices", "indices"),
    [([1], [1]), ("2,", [2]), ("2,1", [2, 1]), ("[1, 2]", [1, 2]), ((2, 0), [2, 0])],
)
def test_the_gpu_that_devices_names_is_probed_and_scores(planted, quick, gpus, devices, indices):
    hardware = choose_hardware(trainer(devices), Sequence(8, 2))
    assert (hardware.accelerator, hardware.devices, hardware.notes) == ("cuda", indices, [])
    assert hardware.strategy == ("ddp_spawn" if len(indices) > 1 else "auto")
    data = premov.DataModule(planted(n_runs=1), quick({"preprocess.ica": "none"}))
    accelerated(data.decoder(Sequence(8, 2)), trainer(devices))
    assert gpus == [f"cuda:{indices[0]}"]


@pytest.mark.parametrize(
    ("devices", "n_gpus", "n_cpus"),
    [(1, 1, 1), ("1", 1, 1), ("2", 2, 2), (-1, 3, 1), ("-1", 3, 1), ("auto", 3, 1)],
)
def test_a_count_of_devices_means_the_first_gpus(monkeypatch, devices, n_gpus, n_cpus):
    assert choose_hardware(trainer(devices, "cpu"), Sequence(8, 2)).devices == n_cpus
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch, "ones", lambda *_, device: torch.zeros(1))
    hardware = choose_hardware(trainer(devices), Sequence(8, 2))
    assert hardware.devices == list(range(n_gpus))
    assert hardware.strategy == ("ddp_spawn" if n_gpus > 1 else "auto")


def test_a_list_of_unusable_gpus_becomes_one_process_on_the_cpu(gpus):
    hardware = choose_hardware(trainer([0, 1]), Sequence(8, 2))
    assert (hardware.accelerator, hardware.devices, hardware.strategy) == ("cpu", 1, "auto")
    assert [note.code for note in hardware.notes] == [Code.GPU_UNUSABLE]
    assert scoring_accelerator(trainer([0, 1]), Sequence(8, 2)) == "cpu"


@pytest.mark.parametrize(
    ("devices", "accelerator", "cause"),
    [
        ([3], "auto", "needs NVIDIA GPU 3, counting from 0, and torch sees 3"),
        ("1,5", "gpu", "needs NVIDIA GPU 5"),
        ([1], "cpu", "names GPUs, and this fit runs on the CPU"),
        ([1, 1], "auto", "no repeats"),
        ("5000", "cpu", "the limit is 4,096"),
    ],
)
def test_devices_that_cannot_be_obeyed_are_refused(gpus, devices, accelerator, cause):
    with pytest.raises(premov.PremovError, match=cause):
        choose_hardware(trainer(devices, accelerator), Sequence(8, 2))


def test_run_json_names_the_accelerator_that_was_used(planted, quick, request):
    dataset, plain = planted(n_runs=1), {"preprocess.ica": "none"}
    on_cpu = quick(plain | {"trainer.accelerator": "cpu", "refit": False}, model=Sequence)
    assert premov.train(dataset, on_cpu, "network").manifest.accelerator == "cpu"
    used, on_gpu = request.getfixturevalue("gpus"), quick(plain | {"trainer.devices": [2]})
    assert premov.train(dataset, on_gpu, "mlr").manifest.accelerator == "cpu" and not used
    scored = premov.evaluate("network", dataset, "scored", on_gpu, allow=[Sequence])
    assert scored.manifest.accelerator == "cuda" and set(used) == {"cuda:2"}


class CudnnRecurrent(nn.Conv1d):
    """Fails as cuDNN's recurrent layers do. Its ``step`` takes only one sample."""

    def forward(self, x):
        assert x.size(2) <= 65_535 or not torch.backends.cudnn.enabled, "CUDNN_STATUS_NOT_SUPPORTED"
        return super().forward(x).cumsum(2)

    def step(self, x, state):
        total = self(x[..., :1]) + (0 if state is None else state)
        return total, total


def test_a_recurrent_network_takes_a_recording_that_is_too_long_for_cudnn():
    model = as_model(CudnnRecurrent(2, 1, 1), Shape(("a", "b"), 26, ("x",), 100.0)).to("meta")
    assert model(torch.zeros(1, 2, 65_536, device="meta")).shape == (1, 1, 65_536)
    assert torch.backends.cudnn.enabled


@pytest.mark.parametrize(("n_steps", "factor"), [(1, 10), (5, 1), (41, 13)])
def test_the_deterministic_upsampling_is_torchs_interpolation(n_steps, factor):
    y, size = torch.randn(3, 2, n_steps).double(), (n_steps - 1) * factor + 1
    expected = nn.functional.interpolate(y, size, mode="linear", align_corners=True)
    torch.testing.assert_close(upsample_linearly(y, factor), expected)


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
        with Deterministic():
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
    average.averages = {"weight": torch.zeros(2)}  # as a checkpoint restores it
    average.on_train_start(trainer, module.to("meta"))
    assert average.averages["weight"].is_meta
