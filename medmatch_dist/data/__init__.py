"""Reading tables, and turning formulas into columns."""
