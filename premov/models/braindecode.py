"""Any of braindecode's models, as a regressor on the lagged window."""

import warnings
from typing import Any

import mne
import numpy as np

from premov.channels import canonical
from premov.errors import PremovError
from premov.models.base import Shape
from premov.models.foreign import Foreign
from premov.typed import unknown


class Braindecode(Foreign):
    """``network`` names a class in ``braindecode.models``, and ``options`` are its arguments."""

    name = "braindecode"

    def __init__(self, shape: Shape, *, network: str, options: dict[str, Any]) -> None:
        models = _models()
        if network not in models:
            raise unknown("braindecode model", network, sorted(models))
        super().__init__(shape, models[network], {"chs_info": _channel_info(shape), **options})


def _models() -> dict[str, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from braindecode.models.util import models_dict
    except (ImportError, OSError) as error:
        raise PremovError(
            f"braindecode cannot be imported ({error}). It loads torchaudio, whose usual wheel "
            "fails beside a CPU-only torch: install both from the same source."
        ) from error
    return dict(models_dict)


def _channel_info(shape: Shape) -> list[dict[str, Any]]:
    """Names and standard positions, which some models need and all need to be traced."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        montage = mne.channels.make_standard_montage("standard_1005")
    positions = {canonical(k): v for k, v in montage.get_positions()["ch_pos"].items()}
    return [
        {
            "ch_name": name,
            "kind": 2,
            "loc": np.pad(positions.get(canonical(name), np.zeros(3)), (0, 9)),
        }
        for name in shape.channels
    ]
