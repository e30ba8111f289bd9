"""Made-up people and tasks, whose truth is known."""
