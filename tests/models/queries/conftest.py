import uuid
from dataclasses import dataclass

import httpx
import pytest

from tests.support.api import synthetic_entries, train, upload


@dataclass
class Trained:
    client: httpx.Client
    name: str
    entries: dict

    def ask(self, route, body, status=200, **params):
        response = self.client.post(f"/v1/models/{self.name}/{route}", json=body, params=params)
        assert response.status_code == status, response.text
        return response.json()

    def predict(self, rows, columns, **options):
        return self.ask("predict", {"rows": rows, "columns": columns, **options})

    def row(self, row):
        return {column: value for (own, column), value in self.entries.items() if own == row}


@pytest.fixture(scope="session")
def trained(client):
    """A model that tests only read. A third of its entries were held out, and it was not refitted."""
    name, entries = f"m{uuid.uuid4().hex[:12]}", synthetic_entries(60, 40)
    upload(client, name, [*entries, [196, "c1", 3]])
    train(client, name, factors=3, regularization=0.02, split={"validation": 0.2, "test": 0.15})
    return Trained(client, name, {(row, column): value for row, column, value in entries})
