"""Opening torch's zip archives safely."""

import zipfile
from pathlib import Path
from typing import Any

from premov.errors import PremovError


def checked_names(path: Path) -> list[str]:
    """List an archive's entries after verifying their checksums, which torch does not do."""
    if not path.is_file():
        raise PremovError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            if (damaged := archive.testzip()) is None:
                return archive.namelist()
        cause = f"its part {damaged} fails its checksum"
    except Exception as error:  # zipfile raises many exception types
        cause = str(error)
    raise PremovError(f"{path} is damaged, or is not a decoder ({cause}). Copy or train it again.")


def load_tensors(path: Path) -> Any:
    """Load tensors and plain values. Refuse anything else, without unpickling it."""
    import torch

    names = checked_names(path)
    refusal = PremovError(
        f"{path} is not a premov checkpoint: it holds more than tensors and plain values. "
        "Give a .ckpt file from a run's checkpoints folder."
    )
    if any(name.endswith("constants.pkl") for name in names):  # torch.load would run TorchScript
        raise refusal
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise refusal from error
