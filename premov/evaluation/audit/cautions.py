"""When a true link between EEG and hand may not be the one that the user wants."""

import numpy as np
import pandas as pd

_LEAST_LOSS = 0.1  # in r: two fits to the same data differ by less by chance
_MOST = 0.85  # of r. Below that, over a quarter of the explained variance is lost.


def find_cautions(audit: pd.DataFrame) -> list[str]:
    """For each row of the audit, whichever of ``eyes``, ``muscle`` and ``future`` apply."""

    def column(name: str) -> np.ndarray:
        return np.asarray(audit.reindex(columns=[name])[name], float)

    r, model_r, linear_r, eye_r = map(column, ("r", "model_r", "linear_r", "eye_r"))

    def linear_falls(control: str, to_share: float) -> np.ndarray:
        """A linear fit speaks for a decoder only where it reaches half its score."""
        left = column(control)
        return (left < to_share * linear_r) & (linear_r - left > _LEAST_LOSS) & (linear_r >= r / 2)

    def rests_on(source: str) -> np.ndarray:
        """A replaced signal is also noise, so the source must give a part of the score alone."""
        replaced, kept = column(f"r_{source}_replaced"), column(f"r_{source}_kept")
        falls = (replaced < _MOST * model_r) & (model_r - replaced > _LEAST_LOSS)
        return np.asarray(falls & (kept > np.minimum(model_r / 3, _LEAST_LOSS)))

    ignores_eyes = model_r - column("r_eyes_replaced") < _LEAST_LOSS / 2
    eyes_used = rests_on("eyes") & ~(column("no_eye_r") >= _MOST * r)  # or a refit does without
    eyes_suffice = (eye_r > 0) & (
        eye_r >= 0.8 * np.fmax(linear_r, np.where(ignores_eyes, r, r / 2))
    )
    eyes_needed = linear_falls("no_eye_r", to_share=0.5) & (eye_r >= linear_r / 2)
    found = {
        "eyes": eyes_suffice | eyes_needed | eyes_used | (column("eog_input") > 0),
        "muscle": rests_on("edge") & (column("muscle_r") > model_r / 2),
        "future": linear_falls("causal_r", to_share=0.75),  # half the explained variance is lost
    }
    linked = (audit["verdict"] != "none").to_numpy()
    return [" ".join(w for w in found if linked[i] and found[w][i]) for i in range(len(audit))]
