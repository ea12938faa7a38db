"""The sampling distribution of an estimate by simulated moments."""
