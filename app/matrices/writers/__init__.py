"""Downloads, each written as a stream of bytes."""
