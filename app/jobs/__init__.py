"""Jobs: the queue, the workers, and one task for each kind of job."""
