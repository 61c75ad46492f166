"""Models: their versions, the cache that serves them, and predictions."""
