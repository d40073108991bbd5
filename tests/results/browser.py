"""Headless Chromium, driven by its DevTools protocol over a pair of pipes."""

import itertools
import json
import os
import select
import subprocess
from contextlib import contextmanager

_FLAGS = (
    "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)
_PATIENCE = 120


class Page:
    def __init__(self, commands, replies):
        self.events = []
        self._commands, self._replies, self._unread = commands, replies, b""
        self._numbers, self._session = itertools.count(1), {}
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Log", "Runtime", "Network"):
            self.send(f"{domain}.enable")

    def send(self, method, **params):
        number = next(self._numbers)
        message = {"id": number, "method": method, "params": params, **self._session}
        os.write(self._commands, json.dumps(message).encode() + b"\0")
        while (reply := self._receive()).get("id") != number:
            pass
        return reply["result"]

    def open(self, path):
        self.events.clear()
        self.send("Page.navigate", url=path.as_uri())
        while not (self.told("Page.loadEventFired") and self.evaluate("location.protocol") == "file:"):
            self._receive()

    def resize(self, width):
        self.send("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False)

    def evaluate(self, script):
        return self.send("Runtime.evaluate", expression=script, returnByValue=True)["result"]["value"]

    def told(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def _receive(self):
        while b"\0" not in self._unread:
            ready = select.select([self._replies], [], [], _PATIENCE)[0]
            chunk = os.read(self._replies, 2**20) if ready else b""
            if not chunk:
                raise TimeoutError("Chromium stopped answering")
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]


@contextmanager
def browser_page(program, profile):
    (their_commands, commands), (replies, their_replies) = os.pipe(), os.pipe()
    # Chromium reads commands on descriptor 3, and replies on 4.
    script = f'exec "$0" {_FLAGS} "--user-data-dir=$1" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
    process = subprocess.Popen(["sh", "-c", script, program, profile], stdin=their_commands, stdout=their_replies)
    os.close(their_commands)
    os.close(their_replies)
    try:
        yield Page(commands, replies)
    finally:
        # It quits when its pipes close.
        os.close(commands)
        os.close(replies)
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
