"""Reading a matrix from a file. `read.read_file` is the way in; it alone loads pyarrow."""
