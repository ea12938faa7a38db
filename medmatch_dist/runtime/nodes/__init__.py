"""How work reaches the cores of a node: through one relay, which has a process for each core."""
