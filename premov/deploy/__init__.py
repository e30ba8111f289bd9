"""The Decoder, its checkpoint, its exports and live streaming."""
