"""Running the work: workers, checkpoints, the run folder's lock, random streams and compilation."""
