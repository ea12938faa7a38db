"""What every model does alike: estimate, then add analyses to the result."""
