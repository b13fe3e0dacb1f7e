"""The status page of a running daemon, in a real browser."""

import re
import socket

import pytest

from tests.support.browser import Browser
from tests.support.daemon import PATIENCE, eventually
from tests.support.upstream import address, silence

pytestmark = [pytest.mark.once, pytest.mark.usefixtures("namespace")]

PORT = 9153
URL = f"http://127.0.0.1:{PORT}/"
METRICS = ("--metrics", f"127.0.0.1:{PORT}")


def fetch(target, *hosts):
    with socket.create_connection(("127.0.0.1", PORT), PATIENCE) as connection:
        lines = [f"GET {target} HTTP/1.1", *(f"hOsT: {host}" for host in hosts), "", ""]
        connection.sendall("\r\n".join(lines).encode())
        return connection.makefile(encoding="utf-8").read()


def test_the_page_follows_the_daemon_from_empty_through_an_outage(serve, upstream, tmp_path):
    daemon = serve(*METRICS, "--circuits", "2", "--max-ttl", "0", "--timeout", "0.5")
    with Browser(tmp_path / "profile") as browser:
        assert browser.open(URL) == {URL}
        assert browser.text().startswith("Ready")
        assert browser.evaluate("document.querySelectorAll('rect').length") == 0

        eventually(lambda: daemon.ask("secret.test").data)
        daemon.ask("secret.test")
        eventually(lambda: "DNS is working" in fetch("/", "localhost"))
        browser.open(URL)
        for expected in (f"{upstream} up", "circuit 2", "stale from the cache", "Health healthy"):
            assert expected in browser.text()
        assert browser.evaluate("document.querySelector('rect.latency').getBoundingClientRect().height") > 50

        upstream.behaviour = silence
        numbers = iter(range(1000))
        eventually(lambda: daemon.ask(f"secret{next(numbers)}.test") and "is down" in fetch("/", "localhost"))
        saved = int(re.search(r"outages<td>(\d+)", fetch("/", "localhost"))[1])
        for _ in range(3):
            daemon.ask("secret.test")
        backgrounds = []
        for scheme in ("light", "dark"):
            browser.open(URL, width=320, scheme=scheme)
            assert browser.evaluate("[innerWidth, document.documentElement.scrollWidth]") == [320, 320]
            backgrounds.append(browser.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert backgrounds[0] != backgrounds[1]
        for expected in ("The upstream is down", f"{upstream} down for", f"outages {saved + 3} "):
            assert expected in browser.text()
        assert "secret" not in fetch("/", "localhost")

        upstream.behaviour = address("198.51.100.1")
        eventually(lambda: daemon.ask(f"secret{next(numbers)}.test").data)
        browser.open(URL)
        assert browser.text().startswith("DNS is working") and f"{upstream} up for" in browser.text()
        browser.open(f"http://rebound.test:{PORT}/")
        assert browser.text().startswith("Open this page by its IP address")


def test_only_the_page_refuses_a_foreign_host(serve):
    serve(*METRICS, upstream="tcp://127.0.0.1:9053")
    for host in ("localhost", "LOCALHOST:8080", f"127.0.0.1:{PORT}", "[::1]:80", "192.168.1.1"):
        assert fetch("/?any", host).startswith("HTTP/1.1 200"), host
    foreign = ("a.test", "127.0.0.1.a.test", "localhost.a.test:80", "localhost:1@a.test", "[a.test]", "")
    for hosts in (*zip(foreign), (), ("localhost", "a.test")):
        assert fetch("/", *hosts).startswith("HTTP/1.1 403"), hosts
        assert 'dnscache_shed_total{reason="backlog"} 0' in fetch("/metrics", *hosts)
    assert fetch("/other", "localhost").startswith("HTTP/1.1 404")
