"""Following a run in Weights & Biases. With ``logger=csv`` the run folder is the only record."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from premov.errors import PremovError
from premov.run_folder import RunFolder
from premov.settings import Logger

Log = Callable[[dict[str, float]], None]


@contextmanager
def tracking(logger: Logger, run: RunFolder, config: Mapping[str, Any]) -> Iterator[Log]:
    """Yield a function that logs values. A finished run is uploaded; a crashed one is failed."""
    if logger.name == "csv":
        yield lambda values: None
        return
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    try:
        remote = wandb.init(
            project=logger.project,
            entity=logger.entity,
            group=logger.group,
            name=run.path.name,
            config=dict(config),
            dir=run.path,
            mode="offline" if logger.offline else None,
            reinit="create_new",
            settings=wandb.Settings(quiet=True, console="off"),
        )
    except wandb.Error as error:
        raise PremovError(
            f"W&B did not start: {error} Run wandb login, or add logger.offline=true."
        ) from error
    try:
        yield remote.log
        _upload(remote, run)
    except BaseException:
        remote.finish(exit_code=1)  # or W&B would show it as finished
        raise
    remote.finish()  # or the sweep's next job would write into this run


def _upload(remote: Any, run: RunFolder) -> None:
    import wandb

    results = run.table("results")
    tables = {"results": results, "audit": run.table("audit")}
    remote.log({name: wandb.Table(dataframe=t) for name, t in tables.items() if len(t)})
    figures = sorted(run.path.glob("figures/*.png"))
    remote.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in figures})
    for (split, metric), rows in results.groupby(["split", "metric"]):
        remote.summary[f"{split}/{metric}"] = rows.value.mean()
    artifact = wandb.Artifact(f"decoder-{remote.id}", type="model")
    for checkpoint in run.checkpoints:
        artifact.add_file(str(checkpoint))
    remote.log_artifact(artifact)
