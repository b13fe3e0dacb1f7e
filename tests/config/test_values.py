import pytest

from dnscache.config import values


@pytest.mark.parametrize("text", ["lan", ".lan", "*.lan", "+.lan"])
def test_spellings_of_a_suffix(text):
    assert values.suffixes(text) == [b"\3lan\0"]
