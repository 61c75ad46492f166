"""Jobs: their routes, the queue, the workers, and one file for each kind."""
