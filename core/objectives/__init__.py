"""What a model is fitted to and judged by: transforms, losses, metrics and intervals."""
