"""What a decoder needs to drive a device: rest detection, output limits and fault guards."""
