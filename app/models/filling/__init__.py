"""`fill`: the caller's own table, with its blanks filled and nothing else changed."""
