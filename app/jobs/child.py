"""The process that runs jobs, one after another. Its worker writes to its stdin and reads its stdout.

The imports are inside functions because their order matters: the priority is lowered before any thread
exists to miss it, and the watch on the parent starts before the slow ones.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from typing import Any, BinaryIO

# After this long with no job, the kernels of the other algorithms are compiled, or loaded from the cache.
IDLE_SECONDS = 2


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(int(sys.argv[1]))
    # Ctrl-C and systemd signal the whole group. The worker hands the job back, and then ends this process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # So that a library's print cannot land among the replies.
    orders: queue.SimpleQueue[Any] = queue.SimpleQueue()
    cancelled = threading.Event()
    threading.Thread(
        target=_listen, args=(os.fdopen(os.dup(0), "rb"), orders, cancelled), daemon=True
    ).start()
    _work(orders, cancelled, replies)


def _listen(parent: BinaryIO, orders: "queue.SimpleQueue[Any]", cancelled: threading.Event) -> None:
    try:
        from app.jobs.process import CANCEL

        while True:
            order = pickle.load(parent)
            if order == CANCEL:
                cancelled.set()
            else:
                cancelled.clear()
                orders.put(order)
    finally:
        # The pipe closes however the parent ends, SIGKILL included.
        os._exit(0)


def _work(orders: "queue.SimpleQueue[Any]", cancelled: threading.Event, replies: BinaryIO) -> None:
    settings, threads = orders.get()

    from app.jobs.process import READY
    from app.logs import configure_logging

    configure_logging(settings)

    from app.jobs.runner import release_memory, run_attempt, warm_up
    from core.warmup import other_loads

    warm_up(settings)
    replies.write(pickle.dumps(READY))
    loads = other_loads()
    while True:
        try:
            order = orders.get(timeout=IDLE_SECONDS if loads else None)
        except queue.Empty:
            while loads and orders.empty():
                loads.pop(0)()
            continue
        ending = run_attempt(settings, threads, order, cancelled)
        replies.write(pickle.dumps(ending))
        release_memory()


if __name__ == "__main__":
    main()
