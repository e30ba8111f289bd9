"""Inter-process locks that also work on a cluster's shared file system.

The operating system's lock (``flock``) is released as soon as its holder dies. But some file
systems lack it, and on others it is local to one machine. So the holder also keeps a lease: a file
that it touches every few seconds. A dead process's lease is taken over at once on the same machine,
and from another machine once it has not been touched for `LEASE_S`.

filelock's own fallback is not enough: it handles only ENOSYS, and never expires a stale lock that
was left by another machine.
"""

import _thread
import errno
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, LeaseCompromise, SoftFileLease, Timeout

from premov.errors import PremovError
from premov.interrupts import interruptible_when

log = logging.getLogger("premov")

LEASE_S = 60.0  # must not change between releases: filelock refuses processes that disagree on it
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


class FolderInUse(PremovError):
    """Another process holds the lock of a run's folder."""


@contextmanager
def locked(path: Path, *, wait: bool = True, stop_if_lost: bool = True) -> Iterator[None]:
    """Hold the lock at ``path``. Without ``wait``, a live holder raises ``filelock.Timeout``.

    A process that stalls for longer than `LEASE_S` may lose its lease to another. With
    ``stop_if_lost``, the block is then interrupted, and ends in a `PremovError`.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()

    def stop(loss: LeaseCompromise) -> None:  # called by the thread that renews the lease
        if stop_if_lost and is_main_thread:
            _thread.interrupt_main()

    lease = _lease(path, stop)
    try:
        with flock(path, wait), ExitStack() as stack:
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
            if stop_if_lost:
                stack.enter_context(interruptible_when(lambda: lease.compromise))
            yield
    finally:
        if stop_if_lost and lease.compromise:
            raise PremovError(
                f"This job lost its lock on {path.parent}: it stalled, the drive was out of reach, "
                "or the lock was deleted. Another job may be writing there, so this one has "
                "stopped. Run it again once no other is running."
            )


def is_locked(path: Path) -> bool:
    """Tell whether `locked` would wait. The holder may have died on another machine."""
    try:
        with flock(path, wait=False), _lease(path).acquire(timeout=0):
            return False
    except Timeout:
        return True


def outwait_dead_holder(path: Path) -> None:
    """Wait until the lock is free, or its holder proves to be alive by renewing the lease.

    After that, `is_locked` is accurate for a holder on another machine too.
    """
    lease = _lease(path)
    file = Path(lease.lock_file)
    with suppress(Timeout, FileNotFoundError), flock(path, wait=False):
        last_heartbeat = file.stat().st_mtime_ns
        while file.stat().st_mtime_ns == last_heartbeat:
            with suppress(Timeout), lease.acquire(timeout=LEASE_S / 120):
                return


@contextmanager
def flock(path: Path, wait: bool) -> Iterator[None]:
    """Hold the operating system's lock, if the file system supports it."""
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
