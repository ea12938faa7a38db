"""The paper's Monte Carlo study of a misspecified model, which needs no data."""
