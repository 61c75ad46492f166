"""A real package, or one of the same name that a dependency installs would be imported in its place."""
