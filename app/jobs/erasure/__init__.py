"""Erasing ids: finding what holds them, replacing what is live, and deleting the rest in one commit."""
