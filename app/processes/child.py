"""The start of every child process: `python -m app.processes.child PROGRAM NICENESS`.

PROGRAM is a module with a `serve(parent)`. It is imported last: the priority must be lowered before any
thread exists to miss it, and the watch on the parent must start before the slow imports.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from importlib import import_module
from typing import Any

import psutil

CANCEL = "cancel"


class Parent:
    """The supervisor, as its child sees it. Tasks come on stdin, and replies go to stdout."""

    def __init__(self) -> None:
        self.tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.cancelled = threading.Event()
        self._replies = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # So that a library's print cannot land among the replies.
        threading.Thread(target=self._listen, daemon=True).start()
        self.settings, self.threads = self.tasks.get()

    def reply(self, message: object = None) -> None:
        """Once to say that this process is ready, and then once for each task."""
        pickle.dump(message, self._replies)
        self._replies.flush()

    def _listen(self) -> None:
        try:
            messages = os.fdopen(os.dup(0), "rb")
            while True:
                if (message := pickle.load(messages)) == CANCEL:
                    self.cancelled.set()
                else:
                    self.cancelled.clear()
                    self.tasks.put(message)
        finally:
            # The pipe closes however the parent ends, SIGKILL included.
            os._exit(0)


def main(program: str, niceness: str) -> None:
    # Ctrl-C and systemd signal the whole group. The parent winds its work up, and then ends this process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if int(niceness):
        own = psutil.Process()
        own.nice(psutil.BELOW_NORMAL_PRIORITY_CLASS if psutil.WINDOWS else own.nice() + int(niceness))
    parent = Parent()
    from app.logs import configure_logging

    configure_logging(parent.settings)
    import_module(program).serve(parent)


if __name__ == "__main__":
    main(*sys.argv[1:])
