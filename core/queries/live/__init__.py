"""A trained model that takes account of the changes to its matrix since it was trained."""
