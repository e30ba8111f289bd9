"""Atomic files, locks, hashes, memory-mapped arrays and the run folder."""
