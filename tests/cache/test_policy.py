from dataclasses import replace

import cbor2
import pytest

from dnscache.cache.policy import DEFAULTS, Policy

POLICY = Policy(1, 2, 3, 4, 5, (12,), (b"\1a\0",), ("10.0.0.0/8",), True, (b"\3lan\0",), True, 6.0, True, 7)


def test_the_stored_policy_has_the_keys_of_earlier_releases():
    assert cbor2.loads(POLICY.encode()) == {
        "min_ttl": 1,
        "max_ttl": 2,
        "neg_ttl": 3,
        "stale_ttl": 4,
        "max_stale": 5,
        "cache_types": [12],
        "no_cache_suffixes": [b"\1a\0"],
        "no_cache_networks": ["10.0.0.0/8"],
        "deny_private": True,
        "private_suffixes": [b"\3lan\0"],
        "is_shared": True,
        "gone_after": 6.0,
        "keep_aliases": True,
        "anchors": 7,
    }
    assert Policy.decode(POLICY.encode()) == POLICY


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("min_ttl", 1.5),
        ("max_stale", "1d"),
        ("gone_after", None),
        ("deny_private", 1),
        ("cache_types", 12),
        ("no_cache_suffixes", ["a"]),
    ],
)
def test_a_stored_field_of_the_wrong_type_costs_only_itself(name, wrong):
    stored = cbor2.dumps(cbor2.loads(POLICY.encode()) | {name: wrong})
    assert Policy.decode(stored) == replace(POLICY, **{name: getattr(DEFAULTS, name)})
