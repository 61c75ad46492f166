"""A trained model with what its matrix has gained and lost since laid over it."""
