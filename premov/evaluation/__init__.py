"""Metrics, the audit, feature importance, and the comparison of runs."""
