"""The version of medmatch, which any module may read."""

__version__ = "0.8.0"
