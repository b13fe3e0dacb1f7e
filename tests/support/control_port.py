"""A stand-in for Tor's control port, which can send NEWNYM at a chosen moment and as often as wanted."""

import contextlib
import socket
import threading

from tests.support.daemon import PATIENCE


class ControlPort:
    def __init__(self):
        self._listening = socket.create_server(("127.0.0.1", 0))
        self._listening.settimeout(PATIENCE)
        self._is_followed = threading.Event()
        self.options = ("--tor-control", f"127.0.0.1:{self._listening.getsockname()[1]}")
        threading.Thread(target=self._serve, daemon=True).start()

    def newnym(self, daemon):
        """Returns once the daemon has acted on it."""
        assert self._is_followed.wait(PATIENCE)
        self._connection.sendall(b"650 SIGNAL NEWNYM\r\n")
        daemon.wait_for("new identity")

    def _serve(self):
        with self._listening, contextlib.suppress(OSError):
            self._connection, _ = self._listening.accept()
            with self._connection, self._connection.makefile() as lines:
                for line in lines:
                    offer = b"250-AUTH METHODS=NULL\r\n" if line.startswith("PROTOCOLINFO") else b""
                    self._connection.sendall(offer + b"250 OK\r\n")
                    if line.startswith("GETCONF"):
                        self._is_followed.set()
