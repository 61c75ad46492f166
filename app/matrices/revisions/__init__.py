"""Revisions: the immutable states of a matrix. How they are stored, changed and read back."""
