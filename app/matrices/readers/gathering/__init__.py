"""Gathering entries from batches of cells, whatever format they came in."""
