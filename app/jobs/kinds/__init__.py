"""One file for each kind of job, listed in `table.py`."""
