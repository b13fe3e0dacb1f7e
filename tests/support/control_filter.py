"""A stand-in for onion-grater, the filter that Whonix puts in front of Tor's control port.

Like the real one, it needs no login, accepts every subscription, takes one option in each GETCONF, and
answers 510 to what its rules do not list. By default it delivers no event.
"""

import contextlib
import socket
import socketserver
import threading

WHONIX = ("SIGNAL NEWNYM", "GETINFO version", "GETINFO status/circuit-established")


class _Client(socketserver.StreamRequestHandler):
    def handle(self):
        rules = self.server
        with socket.create_connection(rules.tor) as tor, contextlib.suppress(OSError):
            tor.sendall(b"AUTHENTICATE\r\n")
            tor.recv(100)
            threading.Thread(target=self._pass_back, args=[tor], daemon=True).start()
            for line in self.rfile:
                command = line.decode().strip()
                is_subscription = command.startswith("SETEVENTS")
                if command.startswith("PROTOCOLINFO"):
                    self.wfile.write(b"250-PROTOCOLINFO 1\r\n250-AUTH METHODS=NULL\r\n250 OK\r\n")
                elif command.startswith("AUTHENTICATE") or (is_subscription and rules.suppresses_events):
                    self.wfile.write(b"250 OK\r\n")
                elif is_subscription or command in rules.allowed:
                    tor.sendall(line)
                else:
                    self.wfile.write(b"510 Command filtered\r\n")

    def _pass_back(self, tor):
        with contextlib.suppress(OSError, ValueError):
            while data := tor.recv(4096):
                self.wfile.write(data)


@contextlib.contextmanager
def control_filter(tor, allowed=(), suppresses_events=True):
    """Yields the address of a filter in front of a control port that needs no login."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Client) as server:
        server.daemon_threads = True
        server.tor, server.allowed, server.suppresses_events = tor, (*WHONIX, *allowed), suppresses_events
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server.server_address
        finally:
            server.shutdown()
