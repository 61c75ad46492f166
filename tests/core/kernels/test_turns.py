"""Sharing a pass between threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from core.entries import Entries
from core.executor.blocks import task_order
from core.kernels import turns
from core.kernels.arguments import SPAN
from core.kernels.splitting import add_bias_residuals


@pytest.mark.parametrize(
    ("subshards", "threads"), [(16, 1), (16, 2), (16, 3), (64, 5), (256, 64), (256, 256)]
)
def test_every_subshard_meets_its_subblocks_in_the_order_of_the_steps(subshards, threads):
    """And each task that takes a subshard over from another follows it."""
    plan = task_order(subshards, threads)
    tasks = np.indices(plan.steps.shape)[0].ravel()
    for side in (plan.subshards, plan.subshards ^ plan.steps):
        order = np.argsort(side.ravel(), kind="stable").reshape(subshards, subshards)
        assert (plan.steps.ravel()[order] == np.arange(subshards)).all()
        earlier, later = tasks[order[:, :-1]], tasks[order[:, 1:]]
        assert ((earlier == later) | (plan.after[later] == earlier[..., None]).any(axis=-1)).all()
    assert np.count_nonzero((plan.after == turns.NO_TASK).all(axis=1)) >= threads


def test_a_thread_that_is_interrupted_leaves_no_other_waiting():
    entries = Entries(*(np.zeros(1, kind) for kind in ("i4", "i4", "f4")))
    after = np.array([[turns.NO_TASK] * 2, [0, 0]])
    shared = turns.Turns(add_bias_residuals, entries, np.zeros((2, 1), SPAN), after, (np.zeros((1, 2)),) * 2)
    shared.board[turns.COUNTER] = 1
    driver = shared.driver

    def interrupted(task, *args):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        assert driver(turns.NO_TASK, *shared.args) == 1
        waiting = pool.submit(lambda: [None for _ in iter(lambda: driver(1, *shared.args), turns.NO_TASK)])
        shared.driver = interrupted
        with pytest.raises(KeyboardInterrupt):
            shared.work()
        waiting.result(timeout=30)
