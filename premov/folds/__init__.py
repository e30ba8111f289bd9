"""What a fit is given: splits, windows and pools of people."""
