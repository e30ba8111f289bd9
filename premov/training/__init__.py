"""Splits, and fitting a network with Lightning."""
