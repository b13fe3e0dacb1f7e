"""The tests and the daemon run the build that they are meant to. `make test-compiled` relies on this."""

import os
import sys

import pytest

from tests.support.daemon import run

pytestmark = pytest.mark.once

EXPECTED = os.environ.get("DNSCACHE_TEST_BUILD", "plain")


def test_the_tests_import_that_build():
    import dnscache.wire.scan  # noqa: F401

    assert ("dnscache.miss_path__mypyc" in sys.modules) == (EXPECTED == "mypyc")


def test_stats_names_the_build(serve, db):
    assert serve().stats()["build"] == EXPECTED
    assert ["build", EXPECTED] in [line.split() for line in run("stats", db).stdout.splitlines()]
