"""What a decoder needs to drive a device: rest, limits and the guard against faults."""
