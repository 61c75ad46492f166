"""Put the service's `app/client` into the client's wheel and source archive, as `a2bas_client`."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "a2bas_client"


class IncludeSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # An unpacked source archive has its own copy, and no checkout around it.
        if not Path(self.root, PACKAGE).is_dir():
            build_data["force_include"][str(Path(self.root).parent / "app" / "client")] = PACKAGE
