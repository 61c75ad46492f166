"""Workers: threads that claim jobs, and the child processes that run them."""
