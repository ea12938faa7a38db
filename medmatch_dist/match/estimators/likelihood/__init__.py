"""Estimation by maximum likelihood, for markets in which residents chose in a known order."""
