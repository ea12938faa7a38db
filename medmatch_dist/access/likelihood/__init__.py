"""The likelihood of the observed matches, with its derivatives."""
