"""How a revision is stored, changed and read back."""
