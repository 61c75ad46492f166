"""Algorithms that learn what a row would choose, from which entries it has."""
