"""Putting fills into a file of each format."""
