"""Workers, random streams, compilation and files."""
