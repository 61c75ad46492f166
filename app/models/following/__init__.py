"""Models that follow their matrix: its changes count in answers, and can call for an update."""
