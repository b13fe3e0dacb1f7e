"""Whose certificates to believe. They are read at start, before the daemon gives up its privileges."""

import re
import ssl
from functools import cache
from pathlib import Path

from dnscache.errors import UserError
from dnscache.text.files import read_text

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----", re.ASCII)


def load_ca_certificates(ca_file: str | None) -> tuple[str, ...]:
    """The PEM certificates in the file, or else those of the system."""
    paths = _system_files() if ca_file is None else [ca_file]
    found = tuple(pem for path in paths for pem in _CERTIFICATE.findall(read_text(path, errors="replace")))
    if not found and ca_file is None:
        raise UserError(
            "this system has no certificate authorities: install ca-certificates or use --ca-file"
        )
    if not found:
        raise UserError(f"{ca_file} holds no certificate: it must be in PEM form")
    try:
        tls_context(found)
    except ssl.SSLError as error:
        raise UserError(f"{ca_file or 'the system certificate store'} holds a damaged certificate") from error
    return found


@cache
def tls_context(authorities: tuple[str, ...], alpn: str | None = None) -> ssl.SSLContext:
    """A client context that trusts only these authorities. Python resumes no session unless asked to."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.hostname_checks_common_name = False  # RFC 8310, section 8.1.
    context.load_verify_locations(cadata="\n".join(authorities))
    if alpn:
        context.set_alpn_protocols([alpn])
    return context


def _system_files() -> list[str]:
    places = ssl.get_default_verify_paths()
    if places.cafile:
        return [places.cafile]
    hashed = Path(places.capath).glob("????????.[0-9]") if places.capath else ()
    return [str(path) for path in hashed if path.is_file()]
