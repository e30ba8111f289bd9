"""Number the jobs of a sweep that use this machine's GPUs at once, so that they can spread out."""

import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import count
from pathlib import Path

from filelock import Timeout

from premov.storage.locks import flock

_claim: ContextVar[Callable[[], int]] = ContextVar("claim", default=lambda: 0)


def gpu_slot() -> int:
    """Return this job's number: the lowest that was free when it first asked. 0 in a single run."""
    return _claim.get()()


@contextmanager
def sharing_gpus(folder: Path) -> Iterator[None]:
    """Let `gpu_slot` lock a file in ``folder``, until the block ends or the process dies."""

    @cache
    def claim() -> int:
        for slot in count():
            with suppress(Timeout):
                stack.enter_context(flock(folder / f"{socket.gethostname()}-{slot}", wait=False))
                break
        return slot

    with ExitStack() as stack:
        stack.callback(_claim.reset, _claim.set(claim))
        yield
