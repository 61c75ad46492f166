"""Models and their versions."""

from collections.abc import Mapping

from .answers import Json, Records
from .files import Target
from .spelling import given
from .transfers import Transfers


class Models(Transfers):
    def model(self, model: str) -> Json:
        return self._json("GET /v1/models/{name}", model)

    def models(self, matrix: str | None = None) -> Records:
        return Records(self._pages("GET /v1/models", matrix=matrix))

    def version(self, model: str, version: int) -> Json:
        return self._json("GET /v1/models/{name}/versions/{n}", model, version)

    def versions(self, model: str) -> Records:
        return Records(self._pages("GET /v1/models/{name}/versions", model))

    def promote(self, model: str, version: int, *, pinned: bool | None = None) -> Json:
        """Make a version live. No job replaces one that is pinned."""
        return self._json("PUT /v1/models/{name}/live", model, body=given(version=version, pinned=pinned))

    def follow(
        self, model: str, *, entries: bool = True, update_after: Mapping[str, float] | None = None
    ) -> Json:
        """Let answers count the newest entries, and update after so many `entries` or `seconds`."""
        body = given(entries=entries, update_after=update_after)
        return self._warned(self._json("PUT /v1/models/{name}/follow", model, body=body))

    def following(self, model: str) -> Json:
        return self._json("GET /v1/models/{name}/follow", model)

    def unfollow(self, model: str) -> None:
        self._json("DELETE /v1/models/{name}/follow", model)

    def export_model(
        self, model: str, output: Target, *, version: int | None = None, known_pairs: bool | None = None
    ) -> None:
        """Write a version to an .npz file."""
        query = {"version": version, "known_pairs": known_pairs}
        self._download(output, "GET /v1/models/{name}/export", model, query=query)

    def import_model(self, model: str, file: Target | bytes, *, promote: bool | None = None) -> Json:
        """Make an export the model's next version."""
        return self._send("POST /v1/models/{name}/import", model, data=file, options={"promote": promote})

    def delete_model(self, model: str) -> None:
        self._json("DELETE /v1/models/{name}", model)

    def delete_version(self, model: str, version: int) -> None:
        self._json("DELETE /v1/models/{name}/versions/{n}", model, version)
