"""What a score is worth: the verdicts with their tests, and the cautions with their controls."""
