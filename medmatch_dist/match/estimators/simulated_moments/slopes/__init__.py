"""How the simulated moments change with the parameters."""
