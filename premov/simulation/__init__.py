"""Simulated subjects and tasks, with a known ground truth."""
