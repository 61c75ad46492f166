"""The routes that ask more of a model than one value."""
