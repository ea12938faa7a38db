"""Kernels that assign residents to programs in the paper's model. Start with `kernel.py`."""
