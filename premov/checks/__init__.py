"""What may be wrong with a recording. Checks yield findings, and `policy` decides what follows."""
