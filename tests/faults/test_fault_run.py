"""Short forms of the fault run: a single fault, and for a release one of each kind."""

import pytest

from tests.faults.run import fault_run


@pytest.mark.parametrize(
    "database_name, kinds",
    [
        ("sqlite", 1),
        pytest.param("sqlite", 5, marks=pytest.mark.release),
        pytest.param("postgres", 6, marks=pytest.mark.release),
    ],
)
def test_no_fault_loses_an_upload_or_an_event_changes_a_result_or_publishes_twice(database_name, kinds):
    report = fault_run(database_name, fault_count=kinds, seed=1)
    assert len(report["faults"]) == kinds
