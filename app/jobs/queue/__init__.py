"""The queue in the database: the states of jobs, what they read, and their attempts."""
