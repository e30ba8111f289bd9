"""The `Model` contract, and a module for each model."""
