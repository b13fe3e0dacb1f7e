"""A real Redis on a Unix socket, with a password."""

import subprocess

import redis

from tests.support.daemon import eventually
from tests.support.tools import need_tool

PASSWORD = "hunter2"


class RedisServer:
    def __init__(self, folder, *options):
        self._folder = folder
        self._options = options
        self.url = f"unix://:{PASSWORD}@{folder}/s"
        self.client = redis.Redis(unix_socket_path=f"{folder}/s", password=PASSWORD, retry=None)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.client.close()

    def start(self):
        fixed = ("--port", "0", "--unixsocket", "s", "--save", "", "--requirepass", PASSWORD)
        command = [need_tool("redis-server"), *fixed, *map(str, self._options)]
        self.process = subprocess.Popen(command, cwd=self._folder, stdout=subprocess.DEVNULL)
        eventually(self._is_up)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def _is_up(self):
        try:
            return self.client.ping()
        except redis.ConnectionError:
            return False
