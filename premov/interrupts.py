"""Signals: Ctrl-C, SIGTERM and a cluster's time limit. No other module installs a handler.

Each unwinds the stack like Ctrl-C, so that locks are released and nothing takes it for a failure of
the data or the settings.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from types import FrameType
from typing import Any


class Terminated(BaseException):
    """SIGTERM. It is no ``Exception``, so a sweep does not record it as a failed job."""


class _TimeLimit(BaseException):
    """Carries the error of submitit's handler past every ``except Exception``."""


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Raise `Terminated`. By default Python dies at once, with locks held and workers running."""
    if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # the caller has its own handler, as submitit has for a job that it will requeue
        return
    received = False

    def terminate(number: int, frame: FrameType | None) -> None:
        nonlocal received
        received = True
        raise Terminated

    try:
        with _handling(signal.SIGTERM, terminate):
            yield
    finally:
        if received:  # even if a library has swallowed or replaced the exception
            raise Terminated


@contextmanager
def unwinding_at_time_limit() -> Iterator[None]:
    """Defer the error of submitit's signal handler until the block has been left.

    If a job may not be requeued, the handler raises an ordinary error in whichever line is running.
    A reader would blame its file for it, and a study the settings of its trial.
    """
    number = getattr(signal, f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}", None)
    if not (number and callable(handler := signal.getsignal(number))):
        yield
        return
    raised: list[Exception] = []

    def unwind(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except Exception as error:
            raised.append(error)
            raise _TimeLimit from error

    try:
        with _handling(number, unwind):
            yield
    except BaseException:
        if raised:  # even if a library has replaced the exception
            raise raised[0] from None
        raise


@contextmanager
def interruptible_when(condition: Callable[[], object]) -> Iterator[None]:
    """Let ``_thread.interrupt_main`` through on ``condition``, even if Ctrl-C is ignored."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        if condition():
            raise KeyboardInterrupt

    is_ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    with _handling(signal.SIGINT, interrupt) if is_ignored else nullcontext():
        yield


@contextmanager
def reraising_ctrl_c() -> Iterator[None]:
    """Undo Lightning's handling of Ctrl-C: it exits with status 1, and ignores it from then on."""
    with _handling(signal.SIGINT, signal.getsignal(signal.SIGINT)):
        try:
            yield
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise


def sigterm_restorer() -> Callable[[], None]:
    """Return a function that installs the present handler of SIGTERM again."""
    return partial(_install, signal.SIGTERM, signal.getsignal(signal.SIGTERM))


@contextmanager
def _handling(number: int, handler: Any) -> Iterator[None]:
    previous = signal.getsignal(number)
    _install(number, handler)
    try:
        yield
    finally:
        _install(number, previous)


def _install(number: int, handler: Any) -> None:
    """Only the main thread may. ``None`` stands for a handler that was installed from C."""
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)
