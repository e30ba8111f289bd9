"""Where a command's log goes: to stderr, unless ``hydra/job_logging`` says otherwise."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("premov")


class _StderrHandler(logging.Handler):
    """Writes to the present ``sys.stderr``, which a progress bar may have replaced."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def log_to_stderr(level: int = logging.INFO) -> None:
    log.handlers, log.propagate, log.disabled = [_StderrHandler()], False, False
    log.setLevel(level)


def log_to_root() -> None:
    """Leave premov's records to the handlers that Hydra configures."""
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)


@contextmanager
def restoring_root_logger() -> Iterator[None]:
    """Undo Hydra's logging setup, so that the next command does not write to this one's files."""
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    try:
        yield
    finally:
        for handler in set(root.handlers) - set(handlers):
            handler.close()
        root.handlers = handlers
        root.setLevel(level)
