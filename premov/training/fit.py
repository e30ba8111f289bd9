"""Gradient descent with Lightning. Importing this module imports Lightning, which takes seconds."""

import logging
import sys
import warnings
from pathlib import Path

import numpy as np
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import TQDMProgressBar
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from premov.errors import PremovError
from premov.models.base import Model
from premov.settings import Training
from premov.training.datamodule import WindowDataModule
from premov.training.module import DecoderModule, EpochHook
from premov.training.progress import Progress
from premov.windows import Windows

# Advice about choices that are deliberate here, and Lightning's own deprecations.
_NOISE = "|".join(
    [".*in eval mode at the start", ".*LeafSpec", ".*available but not used", ".*`srun` command"]
)


def fit_network(
    model: Model,
    train: Windows,
    val: Windows,
    options: Training,
    seed: int,
    path: Path,
    on_epoch: EpochHook | None = None,
) -> list[tuple[float, float]]:
    """Train ``model``, or go on from the progress at ``path``, and give it its best weights.

    Returns the training and the validation loss of each epoch.
    """
    if not Progress.load(path).finished(options):
        data = WindowDataModule(train, val, model.steps, options, seed)
        module = DecoderModule(model, data, path, on_epoch if options.devices == 1 else None)
        for name in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _NOISE)
            _trainer(options).fit(module, datamodule=data)
    progress = Progress.load(path)
    if not np.isfinite([val_loss for _, val_loss in progress.curve]).any():
        raise PremovError("Training diverged: the validation loss is not finite. Lower trainer.lr.")
    model.cpu().load_state_dict(progress.best)
    return progress.curve


def _trainer(options: Training) -> Trainer:
    bar = options.enable_progress_bar and sys.stdout.isatty()
    try:
        return Trainer(
            max_epochs=options.max_epochs,
            accelerator=options.accelerator,
            devices=options.devices,
            # Plain "ddp" would run the whole command again in each process, sweep and all.
            strategy="ddp_spawn" if options.devices > 1 else "auto",
            plugins=[LightningEnvironment()],  # within a Slurm job too, the processes are ours
            precision=options.precision,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=bar,
            callbacks=[TQDMProgressBar(refresh_rate=10)] if bar else [],
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise PremovError(f"{error} Check trainer.accelerator and trainer.devices.") from error
