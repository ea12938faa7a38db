"""What depends on a resident and a program together: pair covariates and choice sets."""
