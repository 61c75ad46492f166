"""Threads that share a pass without going back to Python, whose lock would let one start at a time.

Each takes the next task from a counter, and waits for the two tasks that had its rows and its columns
before. Those were taken earlier, so the pass ends however many threads come to it.
"""

import time
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from numba import types

from core.entries import Entries
from core.kernels.compiler import Array, Kernel, kernel
from core.kernels.vector import address, intrinsic

# A board has the counter, a mark that is always set, and then a mark for each task that is done.
COUNTER, NOTHING, FIRST_TASK = range(3)
# How often a thread checks a mark before it goes to sleep, which takes some tens of microseconds.
SPINS = 100_000
NO_TASK = -1
# The pass, which `_driver` gives to each copy of `_take_turns`.
_pass: Kernel


class Turns:
    """Task t has `spans[t]`, and follows the two tasks `after[t]`, or `NO_TASK`."""

    def __init__(self, body: Kernel, entries: Entries, spans: Array, after: Array, args: tuple) -> None:
        self.board = np.zeros(FIRST_TASK + len(spans), np.int64)
        self.board[NOTHING] = 1
        self.driver, self.args = _driver(body), (self.board, after, entries, spans, args)

    def work(self) -> None:
        """Returns once every task has been taken, and this thread's are done."""
        task = NO_TASK
        try:
            while (task := self.driver(task, *self.args)) != NO_TASK:
                time.sleep(1e-5)
        except BaseException:
            # The others must not wait for a task that will never be done.
            self.board[:] = len(self.board)
            raise


@cache
def _driver(body: Kernel) -> Kernel:
    """numba would not cache a kernel that got the pass as an argument, or in a closure."""
    function = FunctionType(_take_turns.__code__, globals() | {"_pass": body})
    function.__qualname__ = f"{body.__name__}_in_turns"
    return kernel(function)


def _take_turns(task: int, board: Array, after: Array, entries: Entries, spans: Array, args: tuple) -> int:
    """Run tasks until none is left. If one has long to wait, return it, so that the caller can sleep."""
    if task == NO_TASK:
        task = _add_one(board, COUNTER)
    while task < len(spans):
        first, second = FIRST_TASK + after[task, 0], FIRST_TASK + after[task, 1]
        for _ in range(SPINS):
            if _look(board, first) and _look(board, second):
                break
        else:
            return task
        _pass(entries, spans[task], *args)  # noqa: F821
        _add_one(board, FIRST_TASK + task)
        task = _add_one(board, COUNTER)
    return NO_TASK


@intrinsic
def _add_one(typer: Any, array: Any, offset: Any) -> Any:
    """Gives the number that was there. Whoever sees the new one sees all that was written before."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", address(context, builder, signature, args), one, "acq_rel")

    return types.int64(array, offset), build


@intrinsic
def _look(typer: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(address(context, builder, signature, args), "acquire", 8)

    return types.int64(array, offset), build
