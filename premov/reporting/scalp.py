"""Haufe patterns on the scalp, or as bars where the channels have no standard position."""

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from premov.channels import MONTAGE, canonical
from premov.reporting.page import DECODED
from premov.reporting.run_figures import panel_grid

_FEWEST_FOR_A_MAP = 8


def scalp_patterns(patterns: pd.DataFrame) -> Figure:
    """A panel per target, from one subject's rows of ``patterns.csv``. Each is scaled to ±1."""
    values = patterns.pivot_table("value", "channel", "target", sort=False, dropna=False).fillna(0)
    values /= values.abs().max().replace(0, 1)
    info = _positions(list(values.index))
    height = 1.8 if info else 1 + 0.12 * min(len(values), 64)
    figure, axes = panel_grid(values.shape[1], height, gap=0.55)
    for ax, target in zip(axes, values, strict=True):
        if info:
            image, _ = mne.viz.plot_topomap(
                values[target].to_numpy(),
                info,
                axes=ax,
                vlim=(-1, 1),
                cmap="RdBu_r",
                contours=0,
                show=False,
                image_interp="linear",  # a cubic overshoots, and draws peaks where no channel is
            )
        else:
            shown = values[target].loc[values[target].abs().rank(ascending=False) <= 64]
            ax.barh(np.arange(len(shown)), shown, color=DECODED)
            ax.set_yticks(np.arange(len(shown)), shown.index, fontsize=7)
            ax.set(xlim=(-1.05, 1.05), ylim=(len(shown), -1))
        ax.set_title(target)
    if info:
        figure.colorbar(image, ax=axes, ticks=[-1, 0, 1], label="Relative amplitude")
    return figure


def _positions(channels: list[str]) -> mne.Info | None:
    """The channels on a standard head, if each has a place of its own there."""
    montage = mne.channels.make_standard_montage(MONTAGE)
    standard = {canonical(name): name for name in montage.ch_names}
    names = [standard[key] for key in dict.fromkeys(map(canonical, channels)) if key in standard]
    if len(names) < max(len(channels), _FEWEST_FOR_A_MAP):
        return None
    return mne.create_info(names, 1.0, "eeg").set_montage(montage, verbose="error")
