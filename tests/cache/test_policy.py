import cbor2

from dnscache.cache.policy import Policy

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
