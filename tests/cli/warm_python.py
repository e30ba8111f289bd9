"""Runs ``python ARGUMENTS`` for each line of JSON that it reads, and prints the exit status.

Each is a fork that starts with torch and Lightning imported, which saves ten seconds. pytest's own
process has threads, so it cannot be the one that forks.
"""

import gc
import importlib
import json
import os
import runpy
import sys

MODULES = (
    *(
        "premov.cli.runs",
        "premov.runs.train",
        "premov.training.configuration",
        "premov.reporting.terminal",
    ),
    *("mne.preprocessing.ica", "picard", "scipy.signal", "submitit", "torch._dynamo"),
)


def become(arguments, folder, variables):
    os.dup2(2, 1)  # the parent's output is for the statuses
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    flag, program, *words = arguments
    sys.argv, sys.path[0] = [flag, *words], folder
    if flag == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(program, {"__name__": "__main__"})


if __name__ == "__main__":
    gc.disable()
    for name in MODULES:
        importlib.import_module(name)
    gc.freeze()
    gc.enable()
    for line in sys.stdin:
        if not (child := os.fork()):
            become(*json.loads(line))
            sys.exit()
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
