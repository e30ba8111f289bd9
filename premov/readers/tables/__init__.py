"""Tables of any content, from their bytes to named columns."""
