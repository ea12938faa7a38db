"""The parts of the analyses that run on a worker, for one market and one draw."""
