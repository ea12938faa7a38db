"""Stable matches and competitive equilibria of markets whose preferences are given."""
