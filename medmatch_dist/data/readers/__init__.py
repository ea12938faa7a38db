"""Reading a table from a file, with one module for each family of formats."""
