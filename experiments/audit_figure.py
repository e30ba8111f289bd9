"""The README's figure, from simulated EEG: python experiments/audit_figure.py docs/audit.png"""

import sys
from pathlib import Path

import numpy as np
from audit_calibration import UNITS, decode
from audit_scenarios import CHANNELS, N_RUNS, SFREQ, TARGETS, Scenario, simulate
from scipy import signal

from premov.evaluation.audit.verdicts import audit
from premov.reporting.page import DECODED, MEASURED, figure_style, save_figure
from premov.reporting.run_figures import panels

CASES = {
    "noise alone": Scenario("one reach", "nothing"),
    "one typical waveform": Scenario("one reach", "stretched waveform", 1),
    "left or right": Scenario("two sides", "kind", 1),
    "each trial's movement": Scenario("two sides", "trajectory", 1),
}


def main(path: Path) -> None:
    noise = np.random.default_rng(0).normal(size=(N_RUNS, 120 * SFREQ, len(CHANNELS)))
    band = signal.butter(2, [0.5, 3], "bandpass", fs=SFREQ, output="sos")
    background = signal.sosfilt(band, noise, axis=1)
    with figure_style():
        figure, axes = panels(1, len(CASES), 2.0, sharey=True)
        figure.subplots_adjust(left=0.04, top=0.77, wspace=0.1)
        for ax, (title, scenario) in zip(axes.flat, CASES.items(), strict=True):
            rng = np.random.default_rng(0)
            runs = simulate(list(background / background.std()), scenario, rng)
            folds = decode(runs, "holdout", rng)
            row = audit(folds, TARGETS, UNITS, has_trials=True, seed=0)[0].iloc[1]
            start_s = 0.0
            for trial in folds[0].test[:5]:
                ax.plot(start_s + trial.time_s, trial.true[:, 1], color=MEASURED, lw=1.3)
                ax.plot(start_s + trial.time_s, trial.predicted[:, 1], color=DECODED, lw=1.3)
                start_s += trial.time_s[-1] + 0.3
            ax.set_title(
                f"EEG: {title}\nr = {row.r:z.2f}, with no EEG "
                f"{np.fmax(row.template_r, row.condition_r):.2f}",
                pad=18,
            )
            ax.text(0.5, 1.03, row.verdict, transform=ax.transAxes, ha="center", weight="bold")
            ax.set(xlabel="Five test trials (s)", yticks=[])
        axes[0, 0].set_ylabel("Hand position")
        axes[0, 0].legend(["measured", "decoded"], ncols=2, loc="lower center")
        axes[0, 0].margins(y=0.15)
        save_figure(figure, path, "", simulated=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
