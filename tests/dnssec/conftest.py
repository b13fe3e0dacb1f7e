import pytest

from tests.dnssec import hierarchy


@pytest.fixture(scope="session")
def signed_zones(tmp_path_factory):
    """The folder with the hierarchy's zones, keys and anchor."""
    folder = tmp_path_factory.mktemp("hierarchy")
    hierarchy.build(folder)
    return folder
