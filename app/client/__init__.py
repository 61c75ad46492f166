"""The Python client of a2bas. It is also installed as `a2bas_client`, so its imports are relative."""

from .client import Client
from .errors import Error, Interrupted, JobFailed, Refused, ServiceWarning, Unavailable, UsageError
from .tables import Completion
from .values import Items, Json, PredictionList, Records

__all__ = [
    "Client",
    "Completion",
    "Error",
    "Interrupted",
    "Items",
    "JobFailed",
    "Json",
    "PredictionList",
    "Records",
    "Refused",
    "ServiceWarning",
    "Unavailable",
    "UsageError",
]
