"""What is known of a matrix's ids apart from their entries: reading, storing and serving it."""
