"""A result's tables as a journal prints them, in LaTeX, Markdown and HTML."""
