"""The warnings of an estimate by simulated moments."""
