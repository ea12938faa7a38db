"""Other processors, systems and versions of Python."""
