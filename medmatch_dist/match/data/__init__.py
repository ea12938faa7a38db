"""From the user's two tables to checked markets and the terms of the formulas."""
