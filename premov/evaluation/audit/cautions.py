"""The rules that turn control scores into cautions: ocular, muscular and non-causal confounds."""

import numpy as np
import pandas as pd

_MIN_DROP = 0.1  # in r. Two fits to the same data can differ by less than this by chance.
_RETAINED_SHARE = 0.85  # of r. Below this share, over a quarter of the explained variance is lost.


def find_cautions(audit: pd.DataFrame) -> list[str]:
    """Return, for each audit row, which of ``eyes``, ``muscle`` and ``future`` apply."""

    def column(name: str) -> np.ndarray:
        return np.asarray(audit.reindex(columns=[name])[name], float)

    r, model_r, linear_r, eye_r = map(column, ("r", "model_r", "linear_r", "eye_r"))

    def linear_drops(control: str, to_share: float) -> np.ndarray:
        """Test for a drop in the linear fit, where it reaches half of the decoder's r."""
        control_r = column(control)
        return (
            (control_r < to_share * linear_r)
            & (linear_r - control_r > _MIN_DROP)
            & (linear_r >= r / 2)
        )

    def depends_on(source: str) -> np.ndarray:
        """Test for a drop when the source is replaced, and for some score from it alone.

        The second condition is needed because a replaced signal also adds noise.
        """
        replaced, kept = column(f"r_{source}_replaced"), column(f"r_{source}_kept")
        drops = (replaced < _RETAINED_SHARE * model_r) & (model_r - replaced > _MIN_DROP)
        return np.asarray(drops & (kept > np.minimum(model_r / 3, _MIN_DROP)))

    ignores_eyes = model_r - column("r_eyes_replaced") < _MIN_DROP / 2
    refit_does_without_eyes = column("no_eye_r") >= _RETAINED_SHARE * r
    eyes_used = depends_on("eyes") & ~refit_does_without_eyes
    reference_r = np.fmax(linear_r, np.where(ignores_eyes, r, r / 2))
    eyes_suffice = (eye_r > 0) & (eye_r >= 0.8 * reference_r)
    eyes_needed = linear_drops("no_eye_r", to_share=0.5) & (eye_r >= linear_r / 2)
    applies = {
        "eyes": eyes_suffice | eyes_needed | eyes_used | (column("eog_input") > 0),
        "muscle": depends_on("edge") & (column("muscle_r") > model_r / 2),
        "future": linear_drops("causal_r", to_share=0.75),  # half the explained variance is lost
    }
    has_verdict = (audit["verdict"] != "none").to_numpy()
    return [
        " ".join(caution for caution, mask in applies.items() if has_verdict[i] and mask[i])
        for i in range(len(audit))
    ]
