"""Clients that keep sending events, and note those that were acknowledged."""

import csv
import random
from collections import Counter

CLICKS, STARS = "clicks", "stars"
CLIENTS = 2


class Streams:
    """Counts show a click that is lost or doubled. A client's own ratings show one that is out of order."""

    def __init__(self, workload, seed):
        self._workload, self._seed = workload, seed
        self._clicks = [Counter({(f"r{client}", "c0"): 1}) for client in range(CLIENTS)]
        self._stars = [{(f"r{client}", "c0"): 0} for client in range(CLIENTS)]
        self.sent = [0] * CLIENTS

    def start(self):
        for name, entries in (
            (CLICKS, [list(pair) for own in self._clicks for pair in own]),
            (STARS, [[*pair, 0] for own in self._stars for pair in own]),
        ):
            self._workload.send("POST", "matrices", params={"name": name}, json={"entries": entries})

    def keep_sending(self, client):
        draw, send = random.Random(f"{self._seed}-{client}"), self._workload.send
        while not self._workload.over.wait(0.1):
            self.sent[client] += 1
            clicks = [(f"r{draw.randrange(20)}", f"c{draw.randrange(20)}") for _ in range(draw.randint(1, 3))]
            send("POST", f"matrices/{CLICKS}/events", json={"entries": clicks})
            self._clicks[client].update(clicks)
            pair = f"r{client}", f"c{draw.randrange(20)}"
            # Now and then as an append, which must come after the events before it.
            route = "entries" if draw.random() < 0.05 else "events"
            send("POST", f"matrices/{STARS}/{route}", json={"entries": [[*pair, self.sent[client]]]})
            self._stars[client][pair] = self.sent[client]
            if route == "entries":
                assert self._stored(STARS).items() >= self._stars[client].items()

    def check(self):
        assert all(self.sent)
        assert self._stored(CLICKS) == sum(self._clicks, Counter())
        assert self._stored(STARS) == {pair: value for own in self._stars for pair, value in own.items()}

    def _stored(self, name):
        lines = self._workload.send("GET", f"matrices/{name}/entries").text.splitlines()[1:]
        return {(row, column): float(value) for row, column, value, *_ in csv.reader(lines)}
