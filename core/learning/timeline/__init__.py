"""Splits by time. Each period is a matrix of its own, so an id that comes later is truly unknown."""
