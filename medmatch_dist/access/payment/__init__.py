"""Physicians' choices of a payment model, which reveal their taste for revenue."""
