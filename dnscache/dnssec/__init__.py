"""Make DNSSEC keys, sign and verify RRsets, and compute key tags and DS records.

Needs the `dnssec` extra. Records go in and come out as dnspython's `dns.rrset.RRset`.
"""

from dnscache.dnssec.keyfiles import load_key, save_key
from dnscache.dnssec.keys import DnssecError, SigningKey, generate_key, key_tag, make_ds
from dnscache.dnssec.signing import sign, verify

__all__ = [
    "DnssecError",
    "SigningKey",
    "generate_key",
    "key_tag",
    "load_key",
    "make_ds",
    "save_key",
    "sign",
    "verify",
]
