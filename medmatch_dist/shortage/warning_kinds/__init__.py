"""The shortage model's warnings, with their entries in the manual."""
