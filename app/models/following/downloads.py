"""A version as a download's child process sees it."""

from typing import Any

from sqlalchemy import Row

from app.models.catalog import follows_entries
from app.models.following.tracker import Tracker
from app.models.served import Served
from app.models.store import load_served
from app.settings import Settings
from app.storage.database import Database


def load_current(database: Database, settings: Settings, version: Row[Any]) -> Served:
    """With its matrix's changes, if it follows them."""
    served = Served(version, load_served(database, version), lambda _: None)
    if not follows_entries(version):
        return served
    tracker = Tracker(database, served, settings.cache_bytes, lambda: None)
    tracker.catch_up()
    return tracker.view
