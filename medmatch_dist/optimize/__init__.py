"""Optimizers that see only a batch objective."""
