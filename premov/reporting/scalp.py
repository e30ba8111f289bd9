"""A value for each channel on the scalp, or as bars if their places are unknown."""

from collections.abc import Collection
from functools import lru_cache
from typing import cast

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke

from premov.channels import MONTAGE, canonical
from premov.reporting.page import DECODED
from premov.reporting.run_figures import panel_grid

_FEWEST_FOR_A_MAP = 8


def scalp_patterns(patterns: pd.DataFrame) -> Figure:
    """A panel per target, from one subject's rows of ``patterns.csv``. Each is scaled to ±1."""
    values = patterns.pivot_table("value", "channel", "target", sort=False, dropna=False).fillna(0)
    values /= values.abs().max().replace(0, 1)
    height = 1.8 if _positions(tuple(values.index)) else 1 + 0.12 * min(len(values), 64)
    figure, axes = panel_grid(values.shape[1], height, gap=0.55)
    for ax, target in zip(axes, values, strict=True):
        if not (image := scalp_map(ax, values[target], (-1, 1), "RdBu_r")):
            shown = values[target].loc[values[target].abs().rank(ascending=False) <= 64]
            ax.barh(np.arange(len(shown)), shown, color=DECODED)
            ax.set_yticks(np.arange(len(shown)), shown.index, fontsize=7)
            ax.set(xlim=(-1.05, 1.05), ylim=(len(shown), -1))
        ax.set_title(target)
    if image:
        figure.colorbar(image, ax=axes, ticks=[-1, 0, 1], label="Relative amplitude")
    return figure


def scalp_map(
    ax: Axes,
    values: pd.Series,
    limits: tuple[float, float],
    colours: str,
    named: Collection[str] = (),
) -> AxesImage | None:
    """``values`` by channel, as a map that labels the ``named`` ones, if their places are known."""
    if info := _positions(tuple(values.index)):
        image, _ = mne.viz.plot_topomap(
            values.to_numpy(),
            info,
            axes=ax,
            vlim=limits,
            cmap=colours,
            contours=0,
            extrapolate="local",  # or a small cap's rim would be painted to the edge of the head
            show=False,
            names=[
                new * (old in named) for old, new in zip(values.index, info.ch_names, strict=True)
            ],
            image_interp="linear",  # a cubic overshoots, and draws peaks where no channel is
        )
        for label in ax.texts:
            label.set(fontsize=8, path_effects=[withStroke(linewidth=2, foreground="white")])
        return cast(AxesImage, image)
    return None


@lru_cache(maxsize=4)
def _positions(channels: tuple[str, ...]) -> mne.Info | None:
    """The channels on a standard head, if each has a place of its own there."""
    montage = mne.channels.make_standard_montage(MONTAGE)
    standard = {canonical(name): name for name in montage.ch_names}
    names = [standard[key] for key in dict.fromkeys(map(canonical, channels)) if key in standard]
    if len(names) < max(len(channels), _FEWEST_FOR_A_MAP):
        return None
    return mne.create_info(names, 1.0, "eeg").set_montage(montage, verbose="error")
