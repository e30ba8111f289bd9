"""``premov inspect``: what a file holds, what is wrong with it, and how to train on it."""
