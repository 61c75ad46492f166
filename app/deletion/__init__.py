"""Deleting, on request and by age. It stands above matrices, models and jobs, whose needs it weighs."""
