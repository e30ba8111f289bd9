"""Settings, their presets, and loading a user's class."""
