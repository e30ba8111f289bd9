"""A callback that lists the epochs that a job has trained, and holds the job where a test asks."""

import os
import time
from pathlib import Path

from pytorch_lightning import Callback


class Gate(Callback):
    """The file ``hold-SEED-N`` holds one job once N epochs have been trained with that seed.

    That job renames it to ``held-JOB``, and waits until it is gone.
    """

    def __init__(self, seed):
        self.seed, self.epochs = seed, Path(f"epochs-{seed}")

    def on_train_epoch_start(self, trainer, module):
        self.epochs.touch()
        held = Path(f"held-{os.environ.get('SLURM_JOB_ID')}")
        for n_epochs in range(len(self.epochs.read_text().splitlines()) + 1):
            try:
                Path(f"hold-{self.seed}-{n_epochs}").rename(held)
            except FileNotFoundError:
                continue
            while held.exists():
                time.sleep(0.2)

    def on_train_epoch_end(self, trainer, module):
        with self.epochs.open("a") as file:
            print(trainer.optimizers[0].defaults["lr"], trainer.current_epoch, file=file)
