"""Presentation of a saved result. Nothing here computes a statistic."""
