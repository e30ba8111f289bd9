"""``premov compare``: reading runs back, pairing them, and testing their differences."""
