"""What several of the access model's analyses compute in the same way."""
