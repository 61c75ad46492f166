"""Algorithms that improve trained factors, one side at a time."""
