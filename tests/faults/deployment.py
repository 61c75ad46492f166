"""Two servers and two workers on one database, and the faults that can be done to them."""

import os
import re
import signal
import time
from contextlib import ExitStack, suppress

import psutil

from tests.support.jobs import job_processes
from tests.support.processes import Server, Worker, wait_until

LEASE_SECONDS = 2
SETTINGS = {
    "threads": 1,
    "job_lease_seconds": LEASE_SECONDS,
    "staging_lease_seconds": 10,
    "fold_seconds": 0.5,
    "keep_versions": 0,
    "keep_jobs": 0,
    "access_log": False,
}


class Deployment(ExitStack):
    """`postgres` is the private server behind `database_url`, if there is one."""

    def __init__(self, database_url, postgres=None):
        super().__init__()
        self.postgres = postgres
        self.servers = [Server(database_url, "--job-workers", "0", **SETTINGS) for _ in range(2)]
        self.workers = [Worker(database_url, **SETTINGS) for _ in range(2)]
        self.faults = [
            self.kill_server,
            self.kill_worker,
            self.kill_job_process,
            self.pause_worker,
            self.pause_worker_and_job_process,
        ]
        if postgres:
            self.faults.append(self.restart_postgres)

    def start(self):
        """All at once, on an empty database."""
        for process in self.servers + self.workers:
            self.callback(process.close)
            process.launch()
        for process in self.servers + self.workers:
            process.wait_until_ready()

    def logs(self):
        return "".join(process.log() for process in self.servers + self.workers)

    def kill_server(self, draw):
        server = draw.choice(self.servers)
        server.kill()
        server.start()

    def kill_worker(self, draw):
        worker = self._busy_worker(draw)
        worker.kill()
        worker.start()

    def kill_job_process(self, draw):
        worker = self._busy_worker(draw)

        def killed():
            with suppress(psutil.NoSuchProcess):
                for child in job_processes(worker):
                    child.kill()
                    return True

        # Finding none fails the run, or this fault could come to do nothing unnoticed.
        wait_until(killed)

    def pause_worker(self, draw):
        """Its job's process works on, under a lease that nobody renews."""
        self._pause(draw, os.kill)

    def pause_worker_and_job_process(self, draw):
        self._pause(draw, os.killpg)

    def _pause(self, draw, send):
        worker = self._busy_worker(draw)
        send(worker.pid, signal.SIGSTOP)
        time.sleep(LEASE_SECONDS * draw.uniform(1.2, 1.6))
        send(worker.pid, signal.SIGCONT)

    def restart_postgres(self, draw):
        self.postgres.stop()
        time.sleep(draw.uniform(0, LEASE_SECONDS))
        self.postgres.start()

    def _busy_worker(self, draw):
        """A fault on an idle worker proves little, so wait for one that is some way into a job."""

        def is_busy(worker):
            return re.findall(r"A job \w+|Waiting for jobs", worker.log()[-4000:])[-1:] == ["A job started"]

        worker = wait_until(lambda: next(filter(is_busy, self.workers), None), 240, pause=0.02)
        time.sleep(draw.uniform(0, 0.25))
        return worker
