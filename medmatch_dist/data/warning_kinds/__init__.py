"""The warnings about tables and formulas, which every model can raise."""
