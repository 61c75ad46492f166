"""What an operator's tools ask for: the health probes, and metrics."""
