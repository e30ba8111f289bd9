"""Atomic files, locks, hashes and the run folder."""
