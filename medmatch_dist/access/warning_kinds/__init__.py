"""The warnings of the access model."""
