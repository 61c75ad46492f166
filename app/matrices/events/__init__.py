"""Entries sent as they happen. Each matrix has a durable log of them, which is compacted into revisions."""
