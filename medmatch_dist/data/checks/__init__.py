"""Finding likely slips in a table's values, and bringing warnings about input to the user."""
