"""Commands and the progress display."""
