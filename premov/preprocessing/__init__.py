"""Steps from raw EEG to model input, their fitting, and the cache."""
