"""Simulated stable matches and their moments. This is the work that the workers do."""
