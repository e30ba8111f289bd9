"""An LSL source's timestamps on this machine's LSL clock, whichever clock the source has used."""

import logging
import time

import numpy as np

from premov.errors import PremovError

log = logging.getLogger("premov")
_AGES_S = (-1.0, 60.0)  # of a connection's first sample, on the clock that has stamped it
_DRIFT = 2e-4  # how much slower a foreign clock may run. A delay that grows faster is noticed.
_STEP_S = 1.0  # more than any jitter
_LONGEST_STEP = 100  # samples' time, from each stamp of a chunk to the next


class Stamps:
    """Some programs stamp in Unix time, and others count from 0. Either would hide late EEG.

    ``correction_s`` is what LSL adds to each stamp, to allow for the source's machine.
    """

    def __init__(self, name: str, sfreq: float, correction_s: float) -> None:
        self.name, self.sfreq, self.correction_s = name, sfreq, correction_s
        self.offset_s: float | None = None
        self.by_arrival, self.last_s, self.last_stamp = False, 0.0, -np.inf

    def __call__(self, stamps: np.ndarray, now_s: float) -> np.ndarray:
        """A chunk's stamps, given the LSL clock's time as it arrived."""
        if len(stamps) > 2 and (step_s := np.diff(stamps).min()) > _LONGEST_STEP / self.sfreq:
            raise PremovError(
                f"The timestamps of {self.name} are {step_s:g} apart at {self.sfreq:g} Hz, so they "
                "are not in seconds. Have its program stamp the samples with LSL's local_clock."
            )
        if self.offset_s is None:
            self.offset_s = self._first_offset(stamps, now_s)
        elif self._has_stepped(stamps, now_s - self.offset_s):
            log.warning(
                "The clock of %s has stepped, so it is set by when samples arrive.", self.name
            )
            self.by_arrival, self.offset_s = True, now_s - float(stamps[-1])
        elif self.by_arrival:  # the chunk that came soonest was not late
            crept_s = self.offset_s + _DRIFT * (now_s - self.last_s)
            self.offset_s = min(crept_s, now_s - float(stamps[-1]))
        self.last_s, self.last_stamp = now_s, float(stamps[-1])
        return np.asarray(stamps + self.offset_s)

    def _has_stepped(self, stamps: np.ndarray, due: float) -> bool:
        """Lost or late EEG never makes stamps go back, or leap past the one that is ``due``."""
        steps_s = np.diff(stamps, prepend=self.last_stamp)
        return bool(steps_s.min() < -_STEP_S or min(steps_s.max(), stamps[-1] - due) > _STEP_S)

    def _first_offset(self, stamps: np.ndarray, now_s: float) -> float:
        for offset_s in (0.0, now_s - time.time() - self.correction_s):
            if _AGES_S[0] <= now_s - (stamps[0] + offset_s) <= _AGES_S[1]:
                if offset_s:
                    log.info("%s is stamped in Unix time, which is converted.", self.name)
                return offset_s
        log.warning(
            "%s is stamped by a clock of its own, which is set by when its samples arrive. A delay "
            "that is there from the start cannot be noticed.",
            self.name,
        )
        self.by_arrival = True
        return now_s - float(stamps[-1])
