"""Tests of an estimate by simulated moments, and their warnings."""
