"""Entries on their way to the learners: hashed, laid out and split."""
