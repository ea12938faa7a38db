"""Scaling over many cores, and recovery from faults."""
