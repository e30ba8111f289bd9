"""Preprocessing from raw EEG to model input: the steps, their fitting, and the cache."""
