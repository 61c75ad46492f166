"""The start of every child process: `python -m app.processes.child PROGRAM NICENESS`.

PROGRAM is a module with a `serve(parent)`. It is imported last: the priority must be lowered before any
thread exists to miss it, and the watch on the parent must start before the slow imports.
"""

import gc
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib import import_module
from typing import Any

import psutil

CANCEL = "cancel"
# No task returns this, and it is the same object after pickling.
PROGRESS = ...
NOTE_SECONDS = 0.05


class Parent:
    """The supervisor, as its child sees it. Tasks come on stdin, and replies go to stdout."""

    def __init__(self) -> None:
        self.tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.cancelled = threading.Event()
        self.has_replied = False
        self._noted_at = 0.0
        self._messages, self._replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # So that a library's print cannot land among the replies.
        # On Windows a library that looks at stdin as it loads would hang while a thread is reading that pipe.
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), 0)
        # The supervisor may have started only a launcher, as a virtual environment's python is on Windows.
        self._send(os.getpid())

    def listen(self) -> None:
        self.settings, self.threads = pickle.load(self._messages)
        threading.Thread(target=self._take_messages, daemon=True).start()

    def reply(self, message: object = None) -> None:
        """Once to say that this process is ready, and then once for each task."""
        self.has_replied = True
        self._send(message)

    def note_progress(self) -> None:
        # A small job has a thousand epochs a second, and each note wakes the supervisor.
        if (now := time.monotonic()) - self._noted_at >= NOTE_SECONDS:
            self._noted_at = now
            self._send(PROGRESS)

    def _send(self, message: object) -> None:
        with suppress(BrokenPipeError):  # The parent has gone, so this process is about to end.
            self._replies.write(pickle.dumps(message))
            self._replies.flush()

    def _take_messages(self) -> None:
        try:
            while True:
                if (message := pickle.load(self._messages)) == CANCEL:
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
    parent = Parent()
    try:
        if int(niceness):
            own = psutil.Process()
            own.nice(psutil.BELOW_NORMAL_PRIORITY_CLASS if psutil.WINDOWS else own.nice() + int(niceness))
        parent.listen()
        # Imports make many objects and little garbage, so the collector would only slow the start.
        gc.disable()
        from app.logs import configure_logging

        configure_logging(parent.settings)
        module = import_module(program)
        gc.freeze()
        gc.enable()
        module.serve(parent)
    except Exception as error:
        if parent.has_replied:
            raise
        # Not printed: the parent will try again and again, and knows whether it has logged this before.
        parent.reply((repr(error), traceback.format_exc()))
        os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
