"""`a2bas` as real processes."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from app.settings import Settings
from app.storage.database import open_database

A2BAS = [sys.executable, "-P", "-m", "app"]
# A child at low priority starves while other tests keep the cores busy, and most servers need few children.
TEST_SETTINGS = {"threads": 2, "job_niceness": 0, "log_format": "json", "warm_start": False}


def wait_until(condition, seconds=60, pause=0.05):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Still false after {seconds} s: {condition}"
        time.sleep(pause)
    return value


def environment_for(database_url=None, **settings):
    """This environment with only the given a2bas settings, so that no test reaches a developer's database."""
    given = TEST_SETTINGS | settings | {"database_url": database_url or "sqlite:////dev/null/no-database"}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("A2BAS_")}
    # The tests start many processes, and each would spend seconds compiling its imports again.
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)
    return inherited | {f"A2BAS_{name.upper()}": str(value) for name, value in given.items()}


def http_client(key=None, url=""):
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    # No test uses TLS, and loading the certificates is slow.
    return httpx.Client(base_url=url, headers=headers, timeout=120, trust_env=False, verify=False)


def run_a2bas(*arguments, database_url=None, cwd=None, **settings):
    return subprocess.run(
        [*A2BAS, *map(str, arguments)],
        env=environment_for(database_url, **settings),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=240,
    )


class Process:
    """A long-running command. `start()` also starts it again after `stop()` or `kill()`."""

    subcommand = ""
    ready_line = ""

    def __init__(self, database_url, *arguments, **settings):
        self.database_url = database_url
        self.arguments = list(map(str, arguments))
        self.environment = environment_for(database_url, **settings)
        self.launcher = A2BAS
        self._folder = tempfile.TemporaryDirectory(prefix="a2bas-test-")
        self.cwd = Path(self._folder.name)
        self._log_file = self.cwd / "log"
        self._log_file.touch()
        self._log_start = 0
        self.process = None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    @property
    def pid(self):
        return self.process.pid

    @property
    def database(self):
        return open_database(Settings(database_url=self.database_url).database_url)

    def log(self):
        return self._log_file.read_text(errors="replace")

    def launch(self):
        """Start without waiting, so that several can start at once."""
        self._log_start = len(self.log())
        with self._log_file.open("ab") as log:
            self.process = subprocess.Popen(
                [*self.launcher, self.subcommand, *self.arguments],
                env=self.environment,
                cwd=self.cwd,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self

    def wait_until_ready(self):
        def announced():
            assert self.process.poll() is None, f"a2bas {self.subcommand} ended:\n{self.log()}"
            return re.search(self.ready_line, self.log()[self._log_start :])

        self._announcement = wait_until(announced, 120)
        return self

    def start(self):
        return self.launch().wait_until_ready()

    def stop(self):
        """SIGTERM. Returns the exit code."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        """SIGKILL, to the main process alone: its children must end by themselves."""
        self.process.kill()
        self.process.wait()

    def children(self):
        return psutil.Process(self.pid).children(recursive=True)

    def close(self):
        if self.process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self.process.wait()
        self.database.close()
        self._folder.cleanup()


class Worker(Process):
    subcommand = "worker"
    ready_line = "Waiting for jobs"


class Server(Process):
    """`client` sends the `api_key` setting, if there is one. A restart keeps the port."""

    subcommand = "serve"
    ready_line = r'"url":"http://[^"]+:(\d+)"'

    def __init__(self, database_url, *arguments, **settings):
        super().__init__(database_url, "--port", "0", *arguments, **settings)
        self.client = http_client(settings.get("api_key"))

    def wait_until_ready(self):
        super().wait_until_ready()
        self.port = int(self._announcement[1])
        self.arguments[1] = str(self.port)
        self.url = self.client.base_url = f"http://127.0.0.1:{self.port}"
        try:
            self.client.get("/health/ready").raise_for_status()
        except httpx.HTTPError as error:
            raise AssertionError(f"The server did not come up:\n{self.log()}") from error
        return self

    def close(self):
        self.client.close()
        super().close()
