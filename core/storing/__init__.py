"""The named arrays of each part of a stored version, and the checks that they are read with."""
