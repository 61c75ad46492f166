"""Algorithms that learn factors from a small random start, one epoch at a time."""
