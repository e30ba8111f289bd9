"""Datasets: one module per source of recordings. They know nothing of models."""
