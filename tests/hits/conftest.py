import socket

import pytest

from dnscache.hits import loop as hits
from tests.support.tools import missing


@pytest.fixture
def loops():
    python, best = hits.choose("python"), hits.choose("auto")
    return (python, best) if best.name == "compiled" else missing("needs the compiled hit loop")


@pytest.fixture(params=["python", "compiled"])
def hit_loop(request):
    return hits.choose("python") if request.param == "python" else request.getfixturevalue("loops")[1]


@pytest.fixture
def sockets():
    with socket.socket(type=socket.SOCK_DGRAM) as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.1", 0))
        server.setblocking(False)
        client.settimeout(20)
        yield server, client
