"""Standard errors, intervals, tests and warnings for an estimate."""
