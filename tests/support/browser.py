"""Headless Chromium, driven through its DevTools pipe. Start it only in a namespace with no way out."""

import json
import subprocess
from base64 import b64decode

from tests.support.tools import need_tool


class Browser:
    def __init__(self, profile):
        options = ["--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server", "--hide-scrollbars"]
        options += ["--remote-debugging-pipe", f"--user-data-dir={profile}"]
        options += ["--host-resolver-rules=MAP *.test 127.0.0.1"]
        # Chromium reads commands from descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh", need_tool("chromium"), *options]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        self._unread, self._session, self._events = b"", {}, []

    def __enter__(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Network"):
            self.call(f"{domain}.enable")
        return self

    def __exit__(self, *_):
        with self._process:
            self._send({"id": 1, "method": "Browser.close"})

    def open(self, url, width=900, scheme="light"):
        """Load the page, and return the addresses of all that it asked for."""
        metrics = {"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": width < 500}
        self.call("Emulation.setDeviceMetricsOverride", **metrics)
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        self._events.clear()
        self.call("Page.navigate", url=url)
        while not any(event["method"] == "Page.loadEventFired" for event in self._events):
            self._receive()
        requests = (event for event in self._events if event["method"] == "Network.requestWillBeSent")
        return {event["params"]["request"]["url"] for event in requests}

    def evaluate(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def text(self):
        return " ".join(self.evaluate("document.body.innerText").split())

    def screenshot(self):
        return b64decode(self.call("Page.captureScreenshot", captureBeyondViewport=True)["data"])

    def call(self, method, **parameters):
        self._send({"id": 1, "method": method, "params": parameters, **self._session})
        while "id" not in (message := self._receive()):
            pass
        return message["result"]

    def _send(self, message):
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()

    def _receive(self):
        while b"\0" not in self._unread:
            piece = self._process.stdout.read1()
            assert piece, "Chromium ended"
            self._unread += piece
        text, self._unread = self._unread.split(b"\0", 1)
        if "id" not in (message := json.loads(text)):
            self._events.append(message)
        return message
