"""The built package on a booted Debian.

These tests need root, debootstrap, dnsmasq-base, iproute2, lintian, systemd-container and tor.
"""

import pytest

from tests.package.machine import base_system
from tests.support.tools import need_root


@pytest.fixture(scope="session")
def base():
    """Made before any test enters a namespace, since it needs the network."""
    need_root()
    return base_system()
