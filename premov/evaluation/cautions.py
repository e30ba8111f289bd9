"""When a true link between EEG and hand may not be the one that the user wants."""

import numpy as np
import pandas as pd

_LEAST_LOSS = 0.1  # in r: two fits to the same data differ by less by chance


def find_cautions(audit: pd.DataFrame) -> list[str]:
    """For each row of the audit, the words ``eyes`` and ``future`` if they apply, between spaces.

    The controls are linear. They speak for a decoder only where they reach half its score.
    """
    names = ["r", "linear_r", "eye_r", "no_eye_r", "causal_r"]
    r, linear_r, eye_r, no_eye_r, causal_r = audit.reindex(columns=names).to_numpy(float).T
    linked = (audit["verdict"] != "none").to_numpy()

    def falls(control_r: np.ndarray, to_share: float) -> np.ndarray:
        fell = (control_r < to_share * linear_r) & (linear_r - control_r > _LEAST_LOSS)
        return np.asarray(fell & (linear_r >= r / 2))

    eyes_suffice = (eye_r > 0) & (eye_r >= 0.8 * np.fmax(linear_r, r / 2))
    eyes_needed = falls(no_eye_r, to_share=0.5) & (eye_r >= linear_r / 2)
    future_needed = falls(causal_r, to_share=0.75)  # nearly half the explained variance is lost
    found = {"eyes": linked & (eyes_suffice | eyes_needed), "future": linked & future_needed}
    return [" ".join(word for word in found if found[word][row]) for row in range(len(audit))]
