"""Locks between processes, which hold on a cluster's file system too.

The operating system's lock (``flock``) is freed the moment that its holder dies. But some file
systems have none, and on others it does not reach beyond one machine. So the holder also keeps a
lease: a file that it touches every few seconds. A dead process's lease is taken over at once on
its own machine, and from another once it has been left untouched for `LEASE_S`.

filelock's own fallback does not do: it answers ENOSYS alone, and a lock that was left on another
machine stays for ever.
"""

import _thread
import errno
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, LeaseCompromise, SoftFileLease, Timeout

from premov.errors import PremovError

log = logging.getLogger("premov")

LEASE_S = 60.0  # filelock refuses processes that disagree on it, so it must stay between releases
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def locked(path: Path, *, wait: bool = True, stop_if_lost: bool = True) -> Iterator[None]:
    """Hold the lock at ``path``. Without ``wait``, a live holder is a ``filelock.Timeout``.

    A process that stalls for longer than `LEASE_S` may lose its lease to another. With
    ``stop_if_lost``, the block is then interrupted, and ends in a `PremovError`.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()

    def stop(loss: LeaseCompromise) -> None:  # called by the thread that renews the lease
        if stop_if_lost and is_main_thread:
            _thread.interrupt_main()

    def interrupt_if_lost(number: int, frame: object) -> None:
        if lease.compromise:
            raise KeyboardInterrupt

    lease = _lease(path, stop)
    try:
        with _flock(path, wait), ExitStack() as stack:
            try:
                stack.enter_context(lease.acquire(timeout=0))
            except Timeout:
                if not wait:
                    log.info(
                        "%s is locked. Waiting %g s, in case that job is dead.",
                        path.parent,
                        LEASE_S,
                    )
                stack.enter_context(lease.acquire(timeout=-1 if wait else 1.1 * LEASE_S))
            # In a background job Ctrl-C is ignored, and so would our interruption be.
            if (
                stop_if_lost
                and is_main_thread
                and signal.getsignal(signal.SIGINT) == signal.SIG_IGN
            ):
                signal.signal(signal.SIGINT, interrupt_if_lost)
                stack.callback(signal.signal, signal.SIGINT, signal.SIG_IGN)
            yield
    finally:
        if stop_if_lost and lease.compromise:
            raise PremovError(
                f"This job lost its lock on {path.parent}: it stalled, the drive was out of reach, "
                "or the lock was deleted. Another job may be writing there, so this one has "
                "stopped. Run it again once no other is running."
            )


def is_locked(path: Path) -> bool:
    """Whether `locked` would wait. The holder may have died on another machine."""
    try:
        with _flock(path, wait=False), _lease(path).acquire(timeout=0):
            return False
    except Timeout:
        return True


def outwait_dead_holder(path: Path) -> None:
    """Return once the lock is free, or its holder has shown that it lives.

    From then on `is_locked` tells the truth about a holder on another machine too.
    """
    lease = _lease(path)
    file = Path(lease.lock_file)
    with suppress(Timeout, FileNotFoundError), _flock(path, wait=False):
        touched = file.stat().st_mtime_ns
        while file.stat().st_mtime_ns == touched:
            with suppress(Timeout), lease.acquire(timeout=LEASE_S / 120):
                return


@contextmanager
def _flock(path: Path, wait: bool) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path, blocking=wait, fallback_to_soft=False))
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
        yield


def _lease(path: Path, on_loss: Callable[[LeaseCompromise], None] | None = None) -> SoftFileLease:
    return SoftFileLease(
        f"{path}.lease",
        lease_duration=LEASE_S,
        heartbeat_interval=LEASE_S / 12,
        on_compromise=on_loss,
    )
