"""A module for each model: tensors in, tensors out."""
