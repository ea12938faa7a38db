"""The model itself: its parameters, its unobservables, and who gets which seat."""
