"""Holds the programs until the trouble begins, so that a slow start cannot outlast a short outage."""

import contextlib
import fcntl
import os
import threading
import time


class Gate:
    """Most programs wait in a shell, for the end of `pipe`. A browser waits for a page that redirects it."""

    def close(self):
        self.pipe, self._other_end = os.pipe()
        self._is_open = threading.Event()
        self._browsers = threading.Semaphore(0)

    def open(self):
        os.close(self._other_end)
        os.close(self.pipe)
        self._is_open.set()

    def hold_browser(self):
        self._browsers.release()
        self._is_open.wait()

    def wait_for_browsers(self, count, seconds):
        if not all(self._browsers.acquire(timeout=seconds) for _ in range(count)):
            raise RuntimeError("a browser did not start")


@contextlib.contextmanager
def turn_to_start(folder):
    """Let only one machine for each core start its programs at a time. More would starve the rest."""
    while True:
        for core in os.sched_getaffinity(0):
            with (folder / f"lock-{core}").open("w") as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    continue
                yield
                return
        time.sleep(0.2)
