"""Runs the commands that it reads as JSON, under caps on memory and time, and prints their ends.

test_limits.py starts it, so that a command which ignores a limit cannot take the suite with it.
"""

import io
import json
import resource
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import premov.cli.runs
import premov.reporting.terminal
import premov.runs.train  # noqa: F401  These take seconds, and reserve addresses that are not used.
from premov.cli.main import main

SPARE_BYTES, CPU_S = 2 * 10**9, 30


def out_of_time(number, frame):
    raise TimeoutError


def ending(words):
    signal.setitimer(signal.ITIMER_PROF, CPU_S)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
        try:
            return main(words), said.getvalue()
        except Exception as error:
            return 1, repr(error)[:500]


if __name__ == "__main__":
    signal.signal(signal.SIGPROF, out_of_time)
    n_pages = int(Path("/proc/self/statm").read_text().split()[0])
    cap = n_pages * resource.getpagesize() + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    print(json.dumps({name: ending(words) for name, words in json.load(sys.stdin).items()}))
