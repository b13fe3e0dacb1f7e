"""Key pairs on disk, in the two files that BIND and ldns use: K*.key and K*.private."""

import base64
import os
import re
import time
from pathlib import Path
from typing import Any

import dns.name
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from dns.rdtypes.ANY.DNSKEY import DNSKEY
from dns.rdtypes.dnskeybase import Flag

from dnscache.dnssec import crypto
from dnscache.dnssec.keys import ALGORITHMS, DnssecError, SigningKey
from dnscache.dnssec.zonefile import read_records
from dnscache.errors import UserError
from dnscache.text.files import read_text

_MAX_PRIVATE_FILE_SIZE = 16 << 10  # Five times that of the largest RSA key.
_CURVES = {13: ec.SECP256R1(), 14: ec.SECP384R1()}
_ALGORITHM_NAMES = {number: name for name, number in ALGORITHMS.items()}


def save_key(key: SigningKey, directory: str | os.PathLike[str] = ".") -> Path:
    """Write both files, and return their path without the ending. Never replaces a file."""
    stem = Path(directory, _file_stem(key))
    role = "key-signing" if key.is_ksk else "zone-signing"
    public = f"; The {role} key {key.tag} of {key.zone}\n{key.zone} IN DNSKEY {key.dnskey}\n"
    written = []
    try:
        for ending, mode, text in (("private", 0o600, _private_text(key)), ("key", 0o644, public)):
            path = f"{stem}.{ending}"
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                written.append(path)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        for half in written:
            os.unlink(half)
        raise DnssecError(f"cannot write {path}: {error.strerror}") from error
    return stem


def load_key(path: str | os.PathLike[str]) -> SigningKey:
    """Read a pair, given either of its files or their path without the ending."""
    stem = re.sub(r"\.(key|private)\Z", "", os.fspath(path))
    zone, dnskey = _read_public(f"{stem}.key")
    fields = _read_fields(f"{stem}.private")
    try:
        private_key = _build_private(dnskey.algorithm, fields)
        pair = crypto.private_key_class(dnskey.algorithm)(private_key)
        belongs = pair.public_key().encode_key_bytes() == dnskey.key
    except ValueError as error:
        raise DnssecError(f"{stem}.private: not a valid private key for {stem}.key: {error}") from None
    if not belongs:
        raise DnssecError(f"{stem}.private is not the private half of {stem}.key")
    return SigningKey(zone, dnskey, private_key)


def _file_stem(key: SigningKey) -> str:
    # As BIND escapes them; it keeps the slash of a classless reverse zone out of the path.
    labels = (
        re.sub(rb"[^a-z0-9_-]", lambda match: b"%%%02X" % match[0][0], label.lower())
        for label in key.zone.labels
    )
    return f"K{b'.'.join(labels).decode() or '.'}+{key.dnskey.algorithm:03d}+{key.tag:05d}"


def _private_text(key: SigningKey) -> str:
    algorithm = int(key.dnskey.algorithm)
    if algorithm in crypto.RSA_ALGORITHMS:
        numbers = key.private_key.private_numbers()
        parts = {
            "Modulus": numbers.public_numbers.n,
            "PublicExponent": numbers.public_numbers.e,
            "PrivateExponent": numbers.d,
            "Prime1": numbers.p,
            "Prime2": numbers.q,
            "Exponent1": numbers.dmp1,
            "Exponent2": numbers.dmq1,
            "Coefficient": numbers.iqmp,
        }
        fields = {name: value.to_bytes((value.bit_length() + 7) // 8) for name, value in parts.items()}
    elif algorithm in _CURVES:
        secret = key.private_key.private_numbers().private_value
        fields = {"PrivateKey": secret.to_bytes(_CURVES[algorithm].key_size // 8)}
    else:
        fields = {"PrivateKey": key.private_key.private_bytes_raw()}
    lines = ["Private-key-format: v1.3", f"Algorithm: {algorithm} ({_ALGORITHM_NAMES[algorithm]})"]
    lines += (f"{name}: {base64.b64encode(value).decode()}" for name, value in fields.items())
    # Without these dates, BIND passes over the key when it looks for a zone's keys by itself.
    now = time.strftime("%Y%m%d%H%M%S", time.gmtime())
    lines += (f"{event}: {now}" for event in ("Created", "Publish", "Activate"))
    return "\n".join(lines) + "\n"


def _read_public(path: str) -> tuple[dns.name.Name, DNSKEY]:
    entries = read_records(path, dns.name.root)
    if len(entries) != 1 or not isinstance(dnskey := entries[0].data, DNSKEY):
        raise DnssecError(f"{path}: a key file must hold one DNSKEY record and nothing else")
    if dnskey.algorithm not in _ALGORITHM_NAMES:
        raise DnssecError(
            f"{entries[0].place}: cannot sign with algorithm {dnskey.algorithm:d}: "
            f"use one of {', '.join(ALGORITHMS)}"
        )
    if not dnskey.flags & Flag.ZONE:
        raise DnssecError(f"{entries[0].place}: this is not a zone key (its flags are {dnskey.flags:d})")
    return entries[0].name.canonicalize(), dnskey


def _read_fields(path: str) -> dict[str, str]:
    try:
        text = read_text(path, "replace", _MAX_PRIVATE_FILE_SIZE)
    except UserError as error:
        raise DnssecError(str(error)) from error
    fields: dict[str, str] = {}
    name = ""
    for line in text.split("\n"):
        line = line.partition(";")[0]
        if ":" in line:
            name, line = line.split(":", 1)
            name = name.strip().lower()
        # A line without a name goes on with the value above, as the RFCs print their keys.
        fields[name] = fields.get(name, "") + "".join(line.split())
    if "private-key-format" not in fields:
        raise DnssecError(f"{path}: not a private key in BIND's format: it has no Private-key-format line")
    return fields


def _build_private(algorithm: int, fields: dict[str, str]) -> Any:
    def value(name: str) -> bytes:
        # No message may quote the value: it is the secret.
        if name.lower() not in fields:
            raise ValueError(f"it has no {name} line")
        try:
            return base64.b64decode(fields[name.lower()], validate=True)
        except ValueError:
            raise ValueError(f"its {name} is not base64") from None

    if algorithm in _CURVES:
        return ec.derive_private_key(int.from_bytes(value("PrivateKey")), _CURVES[algorithm])
    if algorithm not in crypto.RSA_ALGORITHMS:
        return ed25519.Ed25519PrivateKey.from_private_bytes(value("PrivateKey"))
    wanted = "Modulus PublicExponent PrivateExponent Prime1 Prime2 Exponent1 Exponent2 Coefficient"
    n, e, d, p, q, dmp1, dmq1, iqmp = (int.from_bytes(value(name)) for name in wanted.split())
    return rsa.RSAPrivateNumbers(p, q, d, dmp1, dmq1, iqmp, rsa.RSAPublicNumbers(e, n)).private_key()
