"""Statistics that do not depend on a model."""
