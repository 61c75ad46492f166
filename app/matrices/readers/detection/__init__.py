"""Telling a table's dialect, header and layout from its first records."""
