"""The estimators, their standard errors, and the shortages that they imply."""
