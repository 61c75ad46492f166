"""Single entries as they happen: a durable log for each matrix, and its folding into revisions."""
