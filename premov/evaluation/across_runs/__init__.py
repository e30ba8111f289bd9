"""What premov compare does: reading runs back, pairing them, and testing their differences."""
