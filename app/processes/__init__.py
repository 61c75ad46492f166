"""Child processes, which do all heavy work, and the memory that they share."""
