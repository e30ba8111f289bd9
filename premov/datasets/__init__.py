"""Sources of recordings, a module each. They know nothing of models."""
