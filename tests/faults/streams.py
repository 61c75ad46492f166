"""Clients that keep sending events to two matrices, and note those that were acknowledged.

Each matrix has a model of its name that follows it. That of the stars also updates itself, and some
of its events are wild or late. The clicks repeat, have actions, and some are late too.
"""

import csv
import random
import time
from collections import Counter
from datetime import datetime

import pytest

from tests.support.api import synthetic_entries
from tests.support.history import journeys, log_csv
from tests.support.jobs import QUICK

CLICKS, STARS = STREAMS = "clicks", "stars"
CLIENTS, SIDE = 2, 40
START = synthetic_entries(SIDE, SIDE, density=0.2)
ROWS = [f"r{k}" for k in range(SIDE)]
UPDATE_AFTER = 20
LOG = journeys(SIDE, SIDE)
SEQUENCE = {
    "algorithm": "sequence",
    "options": {"regularization": 10, "span": 2, "backward": 0.5, "memory": 3, "discount": 0},
}
WILD, LONG_AGO = 1e6, "2001-01-01"
# A replica is promised to follow within a second. This leaves room for a busy machine.
REPLICA_SECONDS = 2


class Streams:
    """Counts show a click that is lost or doubled. A client's own ratings show one that is out of order."""

    def __init__(self, workload, seed):
        self._workload, self._send, self._seed = workload, workload.send, seed
        self._clicks = [Counter() for _ in range(CLIENTS)]
        self._stars = [{} for _ in range(CLIENTS)]
        self.rounds, self.late = [0] * CLIENTS, [0] * CLIENTS
        self.counted_at_once = 0

    def start(self):
        for name, upload, training, follow in (
            (CLICKS, {"content": log_csv(LOG)}, {"ranking": SEQUENCE}, {}),
            (STARS, {"json": {"entries": START}}, QUICK, {"update_after": {"entries": UPDATE_AFTER}}),
        ):
            self._send("POST", "matrices", params={"name": name}, **upload)
            job = self._workload.finish(self._send("POST", f"matrices/{name}/train", json=training).json())
            assert job["state"] == "succeeded", job
            self._send("PUT", f"models/{name}/follow", json={"entries": True} | follow)
        time.sleep(REPLICA_SECONDS)

    def keep_sending(self, client):
        draw = random.Random(f"{self._seed}-{client}")
        while not self._workload.over.wait(0.1):
            self.rounds[client] += 1
            self._click(client, draw)
            self._rate(client, draw)

    def have_sent_enough(self):
        """Whether each check has something to check, including an update that the events caused."""
        sent = all(self.rounds) and any(self.late) and self.counted_at_once
        return sent and list(self._workload.listed("jobs", model=STARS, kind="update"))

    def check(self):
        """Gives the number of updates."""
        assert self.have_sent_enough()
        time.sleep(REPLICA_SECONDS)
        followed = [self._scores(url) for url in self._workload.urls]
        clicks = sum(self._clicks, Counter(map(tuple, LOG)))
        assert self._stored(CLICKS) == Counter(click[:2] for click in clicks.elements())
        assert self._observations() == clicks
        described = self._send("GET", f"matrices/{CLICKS}").json()
        assert described["actions"] == Counter(click[2] for click in clicks.elements())
        assert described["observations"] == clicks.total()
        stars = {(row, column): value for row, column, value in START}
        assert self._stored(STARS) == stars | {pair: own[pair] for own in self._stars for pair in own}
        # Any change but events makes its server follow afresh, from the revision that was just checked.
        removal = self._send("POST", f"matrices/{CLICKS}/remove", json={"whole_rows": ["nobody"]})
        afresh = self._scores(_server_of(removal))
        # One doubled click moves a score by about 0.005.
        assert followed == [pytest.approx(afresh, abs=1e-4)] * len(followed)
        updates = self._check_updates()
        self._check_stars()
        return updates

    def _click(self, client, draw):
        now, clicks = int(time.time()), []
        for _ in range(draw.randint(1, 3)):
            # Half are of a few columns, so that pairs repeat even in a short run.
            column = f"c{draw.randrange(draw.choice([2, SIDE]))}"
            action, seconds = (
                draw.choice(["view", "view", "buy", "dislike"]),
                draw.choice([now, now, LOG[9][3]]),
            )
            clicks.append((draw.choice(ROWS), column, action, seconds))
        answer = self._send("POST", f"matrices/{CLICKS}/events", json={"entries": clicks})
        self._clicks[client].update(clicks)
        row, column, *_ = clicks[0]
        listed = self._recommend(_server_of(answer), row=row)
        # A repeat may have been stored by the other server, and a warning owns up to an outage.
        if not answer.was_repeated and not listed.get("warnings"):
            assert column not in [item["id"] for item in listed["items"]]
            self.counted_at_once += 1

    def _rate(self, client, draw):
        pair, value = (draw.choice(ROWS[client::CLIENTS]), f"c{draw.randrange(5)}"), draw.randint(1, 5)
        if draw.random() < 0.1:
            # Each client has two pairs that are sometimes wild, so outliers stay few.
            pair, value = (ROWS[client], f"c{draw.randrange(5, 7)}"), draw.choice([WILD, -WILD, value])
        # Now and then as an append, which must come after the events before it.
        route = "entries" if draw.random() < 0.05 else "events"
        self._send("POST", f"matrices/{STARS}/{route}", json={"entries": [[*pair, value]]})
        self._stars[client][pair] = value
        if route == "entries":
            assert self._stored(STARS).items() >= self._stars[client].items()
        elif draw.random() < 0.3:
            self.late[client] += 1
            # It is older than the event that was just sent, so it must change nothing.
            self._send("POST", f"matrices/{STARS}/events", json={"entries": [[*pair, 0, LONG_AGO]]})

    def _check_stars(self):
        time.sleep(REPLICA_SECONDS)
        followed = [self._estimates(url) for url in self._workload.urls]
        removal = self._send("POST", f"matrices/{STARS}/remove", json={"whole_rows": ["nobody"]})
        afresh = self._estimates(_server_of(removal))
        assert followed == [pytest.approx(afresh, abs=1e-4)] * len(followed)
        assert -5 < min(afresh) < max(afresh) < 10

    def _estimates(self, url):
        pairs = {"rows": ROWS * 7, "columns": [f"c{k}" for k in range(7) for _ in ROWS], "clip": False}
        return self._send("POST", f"models/{STARS}/predict", url, json=pairs).json()["values"]

    def _check_updates(self):
        """Both servers look for updates that are due, and none may be queued twice."""
        self._send("PUT", f"models/{STARS}/follow", json={"entries": True})
        time.sleep(REPLICA_SECONDS)
        updates = list(map(self._workload.finish, self._workload.listed("jobs", model=STARS, kind="update")))
        assert len(updates) <= max(1, (sum(self.rounds) + sum(self.late)) // UPDATE_AFTER)
        assert all(job["state"] == "succeeded" or job["attempt"] == 3 for job in updates), updates
        revisions = [version["revision"] for version in self._workload.listed(f"models/{STARS}/versions")]
        assert revisions == sorted(set(revisions))
        return len(updates)

    def _stored(self, name):
        lines = self._send("GET", f"matrices/{name}/entries").text.splitlines()[1:]
        return {(row, column): float(value) for row, column, value, *_ in csv.reader(lines)}

    def _observations(self):
        lines = self._send("GET", f"matrices/{CLICKS}/entries?observations=true").text.splitlines()[1:]
        return Counter(
            (row, column, action, int(datetime.fromisoformat(at).timestamp()))
            for row, column, _, at, action, *_ in csv.reader(lines)
        )

    def _recommend(self, url, **body):
        return self._send("POST", f"models/{CLICKS}/recommend", url, json=body | {"n": SIDE}).json()

    def _scores(self, url):
        lists = self._recommend(url, rows=ROWS, exclude_known=False)["lists"]
        return {(each["row"], item["id"]): item["score"] for each in lists for item in each["items"]}


def _server_of(response):
    return f"http://{response.url.host}:{response.url.port}"
