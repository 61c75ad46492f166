"""Debian's Firefox, driven over its own Marionette protocol. Playwright drives only a patched build."""

import json
import socket
import subprocess
from contextlib import contextmanager, suppress

from tests.support.processes import wait_until

PATIENCE_SECONDS = 200
PREFERENCES = {
    "marionette.port": 0,
    # With no names to look up, it reaches the test's server and nothing else.
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.connectivity-service.enabled": False,
    "network.captive-portal-service.enabled": False,
    "fission.autostart": False,
    "dom.ipc.processPrelaunch.enabled": False,
}


class Firefox:
    def __init__(self, stream):
        self.stream = stream
        self._receive()
        self.ask("NewSession", timeouts={"implicit": 1000 * PATIENCE_SECONDS})

    def _receive(self):
        length = b"".join(iter(lambda: self.stream.read(1) or b":", b":"))
        return json.loads(self.stream.read(int(length)))

    def ask(self, command, **parameters):
        message = json.dumps([0, 0, f"WebDriver:{command}", parameters]).encode()
        self.stream.write(b"%d:%s" % (len(message), message))
        self.stream.flush()
        _, _, error, result = self._receive()
        assert error is None, f"{command}: {error['message']}"
        return result.get("value")

    def find(self, xpath):
        """Waits for it."""
        (element,) = self.ask("FindElement", using="xpath", value=xpath).values()
        return element

    def click(self, tag, text):
        self.ask("ElementClick", id=self.find(f"//{tag}[normalize-space() = '{text}']"))

    def type(self, xpath, text):
        self.ask("ElementSendKeys", id=self.find(xpath), text=str(text))

    def text(self, xpath):
        return self.ask("GetElementText", id=self.find(xpath))


@contextmanager
def running_firefox(program, profile):
    lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in PREFERENCES.items())
    (profile / "user.js").write_text("\n".join(lines))

    def port():
        with suppress(FileNotFoundError):
            return (profile / "MarionetteActivePort").read_text()

    command = [program, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(command, env={"HOME": profile}, stdout=subprocess.DEVNULL) as process:
        try:
            address = "127.0.0.1", int(wait_until(port, PATIENCE_SECONDS))
            with socket.create_connection(address) as connection, connection.makefile("rwb") as stream:
                yield Firefox(stream)
        finally:
            process.terminate()
