"""Optimizers that know nothing of the models, and evaluate many points in one call."""
