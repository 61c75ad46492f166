"""Models that follow their matrix: its later changes count in their answers, and can trigger an update."""
