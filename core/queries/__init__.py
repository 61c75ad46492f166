"""Questions asked of a model, in plain NumPy: rankings, known entries and completed tables."""
