"""A job's time limit, which must never pass for a fault of its data or its settings."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class _OutOfTime(BaseException):
    """Like Ctrl-C it is no ``Exception``, so nothing on its way takes it for a failure."""


@contextmanager
def unwinding_at_time_limit() -> Iterator[None]:
    """Hold back the error of submitit's signal handler until the block has been left.

    If a job may not be requeued, the handler raises an ordinary error in whichever line is running.
    A reader would blame its file for it, and a study the settings of its trial.
    """
    number = getattr(signal, f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}", None)
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not (number and is_main_thread and callable(handler := signal.getsignal(number))):
        yield
        return
    raised: list[Exception] = []

    def unwind(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except Exception as error:
            raised.append(error)
            raise _OutOfTime from error

    signal.signal(number, unwind)
    try:
        yield
    except BaseException:
        if raised:  # whatever a library has made of it on its way here
            raise raised[0] from None
        raise
    finally:
        signal.signal(number, handler)
