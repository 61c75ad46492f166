"""Small compiled functions. Each is serial and releases the GIL; threads come from the executor."""
