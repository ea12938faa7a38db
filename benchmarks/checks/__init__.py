"""How often warnings are right, and what min_cell leaves to be worked out."""
