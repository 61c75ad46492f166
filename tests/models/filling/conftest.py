import pytest

from tests.models.filling.tables import synthetic_table, trained


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("filling")


@pytest.fixture(scope="session")
def version(folder):
    synthetic_table().to_csv(folder / "birds.csv", index=False)
    return trained(folder / "birds.csv", layout="table")
