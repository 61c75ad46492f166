"""Matrices: uploads, immutable revisions and downloads."""
