"""Metrics, the audit, and statistics across subjects."""
