"""Synthetic examples: tables of counts, and the claims from which such tables are built."""

from medmatch_dist.access.example.claims import make_claims
from medmatch_dist.access.example.counts import make_example, make_extra_tables

__all__ = ["make_claims", "make_example", "make_extra_tables"]
