"""What the three models do alike: estimate, and then add analyses to the result."""
