"""Tests of an order of choice, its seats and its likelihood, and their warnings."""
