"""Sign, verify and make DS records for a whole zone-format file, as `dnscache dnssec` does."""

from collections.abc import Sequence
from typing import NamedTuple

import dns.name
import dns.rdatatype
from dns.rdatatype import CDNSKEY, CDS, DNSKEY, DS, NS, NSEC, RRSIG
from dns.rdtypes.dnskeybase import Flag
from dns.rrset import RRset

from dnscache.dnssec.keyfiles import load_key
from dnscache.dnssec.keys import DnssecError, SigningKey, make_ds, parse_name
from dnscache.dnssec.signing import sign, verify
from dnscache.dnssec.zonefile import FileRecord, group, read_records


class Finding(NamedTuple):
    """The verdict on the signatures of one RRset."""

    rrset: str
    valid: bool
    detail: str


def sign_file(
    path: str, origin: str | None, key_paths: Sequence[str], inception: float | None, expiration: float | None
) -> list[RRset]:
    """The file's RRsets, each followed by new signatures. Old signatures are dropped."""
    keys = list(dict.fromkeys(load_key(key_path) for key_path in key_paths))
    zone = keys[0].zone
    if strays := [key.zone for key in keys if key.zone != zone]:
        raise DnssecError(f"the keys are for different zones, {zone} and {strays[0]}")
    entries = [entry for entry in _read(path, origin, zone) if entry.data.rdtype != RRSIG]
    if not entries:
        raise DnssecError(f"{path} holds no records to sign")
    for entry in entries:
        if not entry.name.is_subdomain(zone):
            raise DnssecError(f"{entry.place}: {entry.name} is outside the key's zone, {zone}")
    rrsets = group(entries)
    cuts = {rrset.name for rrset in rrsets if rrset.rdtype == NS} - {zone}
    signed = []
    for rrset in rrsets:
        signed.append(rrset)
        if not _is_delegated(rrset, cuts):
            for key in _keys_for(rrset, keys):
                signed.append(sign(rrset, key, inception=inception, expiration=expiration))
    return signed


def verify_file(path: str, origin: str | None, key_paths: Sequence[str], now: float | None) -> list[Finding]:
    """A finding for each RRset that has a signature or should have one."""
    entries = _read(path, origin)
    key_entries = [key for name in key_paths for key in _dnskeys(_read(name, origin), name)]
    key_sets = group(key_entries or _dnskeys(entries, path, ": name the key's file with --key"))
    zones = {keys.name for keys in key_sets}
    rrsets = group(entries)
    signatures = {(rrset.name, rrset.covers): rrset for rrset in rrsets if rrset.rdtype == RRSIG}
    if not signatures:
        raise DnssecError(f"{path} holds no RRSIG records")
    cuts = {rrset.name for rrset in rrsets if rrset.rdtype == NS} - zones
    findings = []
    for rrset in (rrset for rrset in rrsets if rrset.rdtype != RRSIG):
        label = _label(rrset.name, rrset.rdtype)
        is_key_material = rrset.rdtype in (DNSKEY, DS) and rrset.name in zones
        if rrsigs := signatures.pop((rrset.name, rrset.rdtype), None):
            signers = {signature.signer for signature in rrsigs}
            keys = next((keys for keys in key_sets if keys.name in signers), key_sets[0])
            try:
                findings.append(Finding(label, True, f"key {verify(rrset, rrsigs, keys, now=now).key_tag}"))
            except DnssecError as error:
                findings.append(Finding(label, False, str(error)))
        elif not is_key_material and not _is_delegated(rrset, cuts):
            findings.append(Finding(label, False, "there is no signature"))
    return findings + [Finding(_label(*key), False, "the signed records are missing") for key in signatures]


def ds_for_file(path: str, origin: str | None, digest: str, only_ksk: bool) -> list[RRset]:
    """The DS records for the DNSKEYs in a file."""
    entries = _dnskeys(_read(path, origin), path)
    if only_ksk:
        entries = [entry for entry in entries if entry.data.flags & Flag.SEP]  # type: ignore[attr-defined]
        if not entries:
            raise DnssecError(f"{path} holds no key-signing key")
    return [make_ds(keys, digest) for keys in group(entries)]


def _read(path: str, origin: str | None, default: dns.name.Name | None = None) -> list[FileRecord]:
    return read_records(path, default if origin is None else parse_name(origin))


def _dnskeys(entries: list[FileRecord], path: str, advice: str = "") -> list[FileRecord]:
    if keys := [entry for entry in entries if entry.data.rdtype == DNSKEY]:
        return keys
    raise DnssecError(f"{path} holds no DNSKEY records{advice}")


def _keys_for(rrset: RRset, keys: list[SigningKey]) -> list[SigningKey]:
    """Key-signing keys sign the keys and the others the rest, but every algorithm signs everything."""
    wants_ksk = rrset.rdtype in (DNSKEY, CDNSKEY, CDS)
    covered = {key.dnskey.algorithm for key in keys if key.is_ksk == wants_ksk}
    return [key for key in keys if key.is_ksk == wants_ksk or key.dnskey.algorithm not in covered]


def _is_delegated(rrset: RRset, cuts: set[dns.name.Name]) -> bool:
    """A delegation's NS records and glue belong to the child, and stay unsigned (RFC 4035 section 2.2)."""
    first = 1 if rrset.rdtype in (DS, NSEC) else 0
    return any(dns.name.Name(rrset.name[start:]) in cuts for start in range(first, len(rrset.name)))


def _label(name: dns.name.Name, kind: dns.rdatatype.RdataType) -> str:
    return f"{name} {dns.rdatatype.to_text(kind)}"
