import asyncio
import ctypes
import inspect
import os
import subprocess
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from tests.support.tools import NEEDS_PACKAGE, need_namespace, need_tool

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

CLONE_NEWNET = 0x40000000


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run `async def` tests, each on an event loop of its own."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    asyncio.run(asyncio.wait_for(pyfuncitem.obj(**arguments), 60))
    return True


def pytest_make_parametrize_id(val, argname):
    """Keep binary data out of test names, on which all workers must agree: gzip data holds the time."""
    return argname if isinstance(val, bytes) and not val.isascii() else None


def pytest_terminal_summary(terminalreporter):
    """End the run with what was skipped, and with the command that would let it run."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    if not reasons:
        return
    terminalreporter.section("skipped tests", yellow=True)
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count:5} {reason}")
    packages = sorted(reason.removeprefix(NEEDS_PACKAGE) for reason in reasons if NEEDS_PACKAGE in reason)
    if packages:
        terminalreporter.line(f"To run more of them: sudo apt install {' '.join(packages)}")
    terminalreporter.line(
        "A test names only the first thing it lacks. As root, .ci/run installs every package."
    )


@pytest.fixture(scope="module")
def namespace():
    """Move this thread, and all it starts, to a network with only loopback until the module ends."""
    need_namespace()
    libc = ctypes.CDLL(None, use_errno=True)
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    assert libc.unshare(CLONE_NEWNET) == 0
    subprocess.run([need_tool("ip"), "link", "set", "lo", "up"], check=True)
    yield
    assert libc.setns(home, CLONE_NEWNET) == 0
    os.close(home)
