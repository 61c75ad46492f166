"""Filling in the lines of a table, each from its own known cells."""
