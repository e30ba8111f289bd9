"""When a true link between EEG and hand may not be the one that the user wants."""

import numpy as np
import pandas as pd

_EYE_SHARE = 0.8  # of the score, which the eye channels reach alone
_LEFT = 0.5  # a control that leaves less than this share of the score has explained it
_LEAST_LOSS = 0.1  # in r: two fits to the same data differ by less by chance


def find_cautions(audit: pd.DataFrame) -> list[str]:
    """For each row of the audit, the words ``eyes`` and ``future`` if they apply, between spaces.

    The controls are linear. They speak for a decoder only where they reach half its score.
    """
    names = ["r", "linear_r", "eye_r", "no_eye_r", "causal_r"]
    r, linear_r, eye_r, no_eye_r, causal_r = audit.reindex(columns=names).to_numpy(float).T
    linked = (audit["verdict"] != "none").to_numpy()

    def is_lost(control_r: np.ndarray) -> np.ndarray:
        fell = (control_r < _LEFT * linear_r) & (linear_r - control_r > _LEAST_LOSS)
        return np.asarray(fell & (linear_r >= r / 2))

    eyes_suffice = (eye_r > 0) & (eye_r >= _EYE_SHARE * np.fmax(linear_r, r / 2))
    eyes_needed = is_lost(no_eye_r) & (eye_r >= _LEFT * linear_r)
    found = {"eyes": linked & (eyes_suffice | eyes_needed), "future": linked & is_lost(causal_r)}
    return [" ".join(word for word in found if found[word][row]) for row in range(len(audit))]
