"""Decode hand movement from scalp EEG.

These names are the public interface. Each is imported when first used, so the command starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from premov.config.presets import configure as configure
    from premov.config.settings import Settings as Settings
    from premov.datasets.arrays import from_arrays as from_arrays
    from premov.datasets.base import Dataset as Dataset
    from premov.datasets.memory import InMemory as InMemory
    from premov.datasets.memory import from_braindecode as from_braindecode
    from premov.datasets.memory import from_raw as from_raw
    from premov.datasets.opening import open_dataset as open_dataset
    from premov.datasets.single_file import read_recordings as read_recordings
    from premov.deploy.checkpoint import load_decoder as load_decoder
    from premov.deploy.decoder import Decoder as Decoder
    from premov.deploy.export import export as export
    from premov.deploy.predict import predict as predict
    from premov.deploy.pretrained import save_decoder as save_decoder
    from premov.deploy.stream import stream as stream
    from premov.errors import PremovError as PremovError
    from premov.evaluation.across_runs.comparison import compare as compare
    from premov.inspection.facts import inspect as inspect
    from premov.recording import Recording as Recording
    from premov.recording import Targets as Targets
    from premov.recording import Trial as Trial
    from premov.runs.adapt import adapt as adapt
    from premov.runs.evaluate import evaluate as evaluate
    from premov.runs.explain import explain as explain
    from premov.runs.rerun import rerun as rerun
    from premov.runs.train import train as train
    from premov.runs.tune import tune as tune
    from premov.storage.run_folder import RunFolder as RunFolder
    from premov.training.datamodule import DataModule as DataModule
    from premov.training.module import DecoderModule as DecoderModule
    from premov.training.networks import build_model as build_model

_MODULES = {
    "DataModule": "training.datamodule",
    "Dataset": "datasets.base",
    "Decoder": "deploy.decoder",
    "DecoderModule": "training.module",
    "InMemory": "datasets.memory",
    "PremovError": "errors",
    "Recording": "recording",
    "RunFolder": "storage.run_folder",
    "Settings": "config.settings",
    "Targets": "recording",
    "Trial": "recording",
    "adapt": "runs.adapt",
    "build_model": "training.networks",
    "compare": "evaluation.across_runs.comparison",
    "configure": "config.presets",
    "evaluate": "runs.evaluate",
    "explain": "runs.explain",
    "export": "deploy.export",
    "from_arrays": "datasets.arrays",
    "from_braindecode": "datasets.memory",
    "from_raw": "datasets.memory",
    "inspect": "inspection.facts",
    "load_decoder": "deploy.checkpoint",
    "open_dataset": "datasets.opening",
    "predict": "deploy.predict",
    "read_recordings": "datasets.single_file",
    "rerun": "runs.rerun",
    "save_decoder": "deploy.pretrained",
    "stream": "deploy.stream",
    "train": "runs.train",
    "tune": "runs.tune",
}
__all__ = list(_MODULES)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'premov' has no attribute {name!r}")
    return getattr(import_module(f"premov.{_MODULES[name]}"), name)
