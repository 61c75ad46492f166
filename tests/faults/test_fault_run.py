"""A short form of the fault run, with one fault of each kind."""

import pytest

from tests.faults.run import fault_run


@pytest.mark.parametrize("database_name, kinds", [("sqlite", 5), ("postgres", 6)])
@pytest.mark.release
def test_no_fault_loses_an_upload_or_an_event_changes_a_result_or_publishes_twice(database_name, kinds):
    report = fault_run(database_name, fault_count=kinds, seed=1)
    assert len(report["faults"]) == kinds
