"""The method of simulated moments, for final matches alone."""
