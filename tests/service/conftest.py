import pytest

from tests.support.api import train, upload


@pytest.fixture(scope="session")
def exported_model(sqlite_client):
    """A trained model as a file: importing it gives a server a model without starting a job worker."""
    upload(sqlite_client, "exported")
    train(sqlite_client, "exported", factors=2, regularization=0.05, max_epochs=10)
    return sqlite_client.get("/v1/models/exported/export").raise_for_status().content
