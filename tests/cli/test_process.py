import os
import platform
import subprocess
import sys

import pytest

# Makes and frees 80 MB, as a training step does, and prints the pages that the last step faulted.
STEPS = """
import contextlib, resource, sys
from premov.cli.main import main
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(None):
    sys.argv = ["premov", "--help"]
    main()
for step in range(3):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    blocks = [b"x" * 2**20 for _ in range(80)]
    del blocks
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def page_faults(**variables):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    return int(subprocess.check_output([sys.executable, "-c", STEPS], env=env | variables))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc is tuned.")
@pytest.mark.parametrize(
    "own", [{"MALLOC_TRIM_THRESHOLD_": "0"}, {"GLIBC_TUNABLES": "glibc.malloc.trim_threshold=0"}]
)
def test_a_step_reuses_freed_memory_unless_the_user_says_otherwise(own):
    assert 10 * page_faults() < page_faults(**own)
