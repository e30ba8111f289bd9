"""These tests submit jobs, so they exist only beside the Slurm that ``make test-slurm`` starts."""

import os

collect_ignore_glob = [] if os.environ.get("PREMOV_TEST_SLURM") else ["*.py"]
