"""A file with one record a line, as named fields of text. What the fields mean is for the caller to say."""
