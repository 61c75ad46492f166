"""The Python client of a2bas. It is also installed as `a2bas_client`, so its imports are relative."""

from .answers import Items, Json, Predictions, Records
from .client import Client
from .completing import Completion
from .errors import Error, Interrupted, JobFailed, Refused, ServiceWarning, Unavailable, UsageError

__all__ = [
    "Client",
    "Completion",
    "Error",
    "Interrupted",
    "Items",
    "JobFailed",
    "Json",
    "Predictions",
    "Records",
    "Refused",
    "ServiceWarning",
    "Unavailable",
    "UsageError",
]
