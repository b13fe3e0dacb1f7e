"""The keys that validation starts from."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence

import dns.name
import dns.rdata
import dns.rdatatype
from dns.rdtypes.ANY.DNSKEY import DNSKEY
from dns.rdtypes.ANY.DS import DS

from dnscache.dnssec import crypto
from dnscache.dnssec.keys import DnssecError
from dnscache.dnssec.zonefile import FileRecord, read_records

# By the zone's name in lower-case wire form. A DNSKEY anchor is kept as its digest.
Anchors = Mapping[bytes, Sequence[DS]]

_ROOT_ANCHORS = (
    "20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",  # KSK-2017
    "38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",  # KSK-2024
)


def load_anchors(path: str | None) -> Anchors:
    """The DS and DNSKEY records of a zone-format file, or with no file those of the root."""
    if path is None:
        root = dns.name.root
        entries = [
            FileRecord("built in", root, 0, dns.rdata.from_text("IN", "DS", ds)) for ds in _ROOT_ANCHORS
        ]
    else:
        # Saved output of dig has signatures between the keys.
        entries = [e for e in read_records(path, dns.name.root) if e.data.rdtype != dns.rdatatype.RRSIG]
    if not entries:
        raise DnssecError(f"{path} holds no trust anchor: it needs a DS or DNSKEY record")
    anchors: dict[bytes, list[DS]] = {}
    for entry in entries:
        if ds := _to_ds(entry):
            anchors.setdefault(entry.name.to_digestable(), []).append(ds)
    for entry in entries:
        # To go on would leave the zone unprotected, against the wish of whoever wrote the file.
        if entry.name.to_digestable() not in anchors:
            raise DnssecError(
                f"{entry.place}: no anchor for {entry.name} is usable: this one is revoked, "
                "not a zone key, or of an unsupported algorithm or digest"
            )
    return anchors


def fingerprint(anchors: Anchors, insecure: Iterable[bytes]) -> int:
    """A nonzero 32-bit number that is the same for all validators that judge alike.

    The algorithms count too, since a machine without SHA-1 takes some signed zones for unsigned.
    """
    digests = {f"anchor {zone.hex()} {ds.to_digestable().hex()}" for zone in anchors for ds in anchors[zone]}
    exempt = {f"insecure {suffix.lower().hex()}" for suffix in insecure}
    algorithms = {f"algorithm {number}" for number in crypto.VERIFIED_ALGORITHMS}
    text = "\n".join(sorted(digests | exempt | algorithms))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4]) or 1


def _to_ds(entry: FileRecord) -> DS | None:
    if isinstance(entry.data, DS):
        return entry.data if crypto.is_supported(entry.data) else None
    if isinstance(entry.data, DNSKEY):
        return crypto.digest(entry.name, entry.data, crypto.SHA256) if crypto.is_usable(entry.data) else None
    kind = dns.rdatatype.to_text(entry.data.rdtype)
    raise DnssecError(f"{entry.place}: a trust anchor is a DS or DNSKEY record, not {kind}")
