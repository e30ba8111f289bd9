"""Any of braindecode's models, as a regressor on the lagged window."""

import inspect
import re
import sys
import warnings
from typing import Any

import numpy as np

from premov.channels import scalp_positions
from premov.config.typed import unknown
from premov.errors import PremovError
from premov.folds.windows import Shape
from premov.limits import MAX_SAMPLES, require_span
from premov.models.adapters import build_network
from premov.models.base import Model
from premov.notes import Code


def braindecode_network(
    shape: Shape,
    *,
    network: str,
    options: dict[str, Any],
    lengths_s: dict[str, float] | None = None,
    reads_hz: tuple[float, float] | None = None,
) -> Model:
    """Build the class ``network`` of ``braindecode.models``, with the arguments ``options``.

    ``lengths_s`` are further arguments, converted from seconds to samples. ``reads_hz`` is the
    frequency band that the network needs.
    """
    models = _models()
    if network not in models:
        raise unknown("braindecode model", network, sorted(models))
    for key, length_s in (lengths_s or {}).items():
        require_span(f"model.lengths_s.{key}", length_s, length_s * shape.sfreq, MAX_SAMPLES)
    lengths = {key: max(round(s * shape.sfreq), 1) for key, s in (lengths_s or {}).items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)  # e.g. that kernels were shrunk to fit
        model = build_network(
            shape, models[network], {"chs_info": _channel_info(shape), **lengths, **options}
        )
    reasons = [str(w.message) for w in caught if "braindecode" in w.filename]
    if _is_offered_pretrained(models[network]):
        reasons.append("braindecode offers it pretrained, but here it starts from random weights")
    model.notes = [
        Code.BRAINDECODE_WARNING.note(model=network, text=text) for text in dict.fromkeys(reasons)
    ]
    model.bands_hz = [reads_hz] if reads_hz else []
    return model


def _is_offered_pretrained(cls: type) -> bool:
    """Search the model's source for pretrained weights, which braindecode records nowhere else.

    The base class mentions them for every model, so it is skipped.
    """
    modules = {c.__module__ for c in cls.__mro__ if c.__module__.startswith("braindecode.models.")}
    sources = (inspect.getsource(sys.modules[m]) for m in modules - {"braindecode.models.base"})
    return any(re.search("pre-?trained weights", source, re.IGNORECASE) for source in sources)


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
    """Return channel names and standard positions, which some models use and tracing needs."""
    locations = np.pad(np.nan_to_num(scalp_positions(shape.channels)), ((0, 0), (0, 9)))
    return [{"ch_name": n, "loc": loc} for n, loc in zip(shape.channels, locations, strict=True)]
