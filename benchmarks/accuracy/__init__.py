"""Bias, and how often intervals hold the truth."""
