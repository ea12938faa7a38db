"""Each program's desirability: the utility that it gives all residents, seen through the match."""
