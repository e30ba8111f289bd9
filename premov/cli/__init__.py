"""The commands: they read their arguments, call the library, and print."""
