"""The one way that algorithms reach entries."""
