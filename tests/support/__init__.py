"""Real servers, workers and databases for the tests."""
