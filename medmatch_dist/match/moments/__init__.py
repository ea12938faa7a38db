"""The statistics of a match that are compared between the data and simulations."""
