"""What a search needs beside its fits: its keys, its folds, and the Optuna studies."""
