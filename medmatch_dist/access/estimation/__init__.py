"""The search for the maximum likelihood, and the standard errors there."""
