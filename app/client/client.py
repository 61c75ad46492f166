"""The client, put together from its parts."""

from .completing import Completing
from .monitoring import Monitoring
from .queries import Queries


class Client(Completing, Queries, Monitoring):
    """An a2bas service. Keyword options are the HTTP API's own, and None leaves one at its default.

    `url` and `key` default to A2BAS_URL and A2BAS_API_KEY. `progress` may be a function of a stage, a
    fraction and a remark. `on_warning` takes each `ServiceWarning` in place of `warnings.warn`. A request
    that is safe to repeat is sent up to `retries` more times, and waiting for a job outlasts `patience`
    seconds without the service. `timeout` replaces the seconds of silence that a request outlasts: 120, or
    3,600 for files, removals and deletions. Other arguments, such as `verify`, go to `httpx.Client`.
    """
