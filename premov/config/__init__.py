"""Settings, their presets, older configs, and loading a user's class."""
