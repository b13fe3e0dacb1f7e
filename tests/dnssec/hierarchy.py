"""A root, a top-level zone and its children, signed by BIND's tools."""

import subprocess
from dataclasses import dataclass

from tests.support.tools import need_tool

ALGORITHMS = ["RSASHA256", "RSASHA512", "ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519"]
NSEC3 = ("-3", "-", "-H", "0")

APEX = """\
$TTL 3600
@ SOA ns.tld. admin.tld. 1 7200 3600 86400 300
@ NS ns.tld.
"""
HOSTS = r"""
www A 192.0.2.1
www A 192.0.2.2
www MX 10 Mail.Other.TLD.
www TYPE65280 \# 3 abcdef
www HTTPS 1 Svc.TLD. alpn=h2
host.empty A 192.0.2.3
*.wild A 192.0.2.4
exact.wild A 192.0.2.5
host.gap.wild A 192.0.2.6
*.alias CNAME www
*.away CNAME absent.unsigned.tld.
cname CNAME www
abroad CNAME www.ed25519.tld.
dangling CNAME absent
to-unsigned CNAME www.unsigned.tld.
to-expired CNAME www.expired.tld.
dname DNAME ed25519.tld.
dname-unsigned DNAME unsigned.tld.
"""
MORE_HOSTS = "".join(f"many A 192.0.2.{number}\n" for number in range(100, 200))
# Each forgery has names of its own, so that no resolver knows the truth from an earlier case.
MORE_HOSTS += "".join(f"v{n} A 192.0.2.7\nc{n} CNAME v{n}\nd{n} DNAME ed25519.tld.\n" for n in range(1, 10))
MORE_HOSTS += "".join(f"v{n}.wild A 192.0.2.8\nhost.e{n} A 192.0.2.9\n" for n in range(1, 4))


@dataclass
class Zone:
    name: str
    algorithm: str | None = "ECDSAP256SHA256"
    options: tuple = ()
    split_keys: bool = False
    ds: str | None = "right"  # Or "wrong", or the record's data.
    stripped: bool = False

    @property
    def file(self):
        return f"{self.name}zone" if self.name != "." else "root.zone"


# Children come before their parents, which need their DS records.
ZONES = [
    *(Zone(f"{name.lower()}.tld.", name, split_keys=True) for name in ALGORITHMS),
    Zone("rsasha1.tld.", "RSASHA1"),
    *(Zone(f"signed.{parent}.tld.") for parent in ("nsec3", "optout", "unsigned", "deep.nsec", "alias.nsec")),
    *(Zone(f"plain.{parent}.tld.", None) for parent in ("nsec3", "optout", "deep.optout", "deep.nsec")),
    *(
        Zone(f"{name}.{parent}.tld.")
        for name in ("no-ds", "hidden")
        for parent in ("nsec", "nsec3", "optout")
    ),
    Zone("nsec.tld."),
    Zone("nsec3.tld.", options=NSEC3),
    Zone("optout.tld.", options=(*NSEC3, "-A")),
    Zone("salted.tld.", options=("-3", "c0ffee", "-H", "150")),
    Zone("costly.tld.", options=("iterations", "151")),
    Zone("unsigned.tld.", None),
    Zone("island.tld.", ds=None),
    Zone("expired.tld.", options=("-s", "20200101000000", "-e", "20200201000000")),
    Zone("early.tld.", options=("-s", "+8640000", "-e", "+8640000")),
    Zone("wrong-key.tld.", ds="wrong"),
    Zone("stripped.tld.", stripped=True),
    Zone("no-keys.tld.", None, ds=f"1 13 2 {'ab' * 32}"),
    Zone("new-algorithm.tld.", ds=f"1 200 2 {'ab' * 32}"),
    Zone("new-digest.tld.", ds=f"1 13 200 {'ab' * 32}"),
    Zone("added-key.tld."),
    Zone("tld.", split_keys=True),
    Zone(".", "RSASHA256", split_keys=True),
]


def run(folder, tool, *arguments):
    done = subprocess.run([need_tool(tool), *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def keygen(folder, zone, algorithm, ksk):
    size = ["-b", "1024"] if algorithm.startswith("RSA") else []
    role = ["-f", "KSK"] if ksk else []
    return run(folder, "dnssec-keygen", "-q", "-a", algorithm, *size, *role, zone).strip()


def build(folder):
    """Write each zone's file, and the file `anchor` with the root's DS record."""
    delegations = {}
    for zone in ZONES:
        children = [name for name in delegations if name.endswith("." + zone.name.lstrip("."))]
        text = APEX + {".": "", "tld.": "ns A 127.0.0.1\n"}.get(zone.name, HOSTS)
        if zone.name in ("nsec.tld.", "nsec3.tld.", "optout.tld."):
            text += MORE_HOSTS
        (folder / zone.file).write_text(text + "".join(delegations.pop(name) for name in children))
        key = _sign(folder, zone) if zone.algorithm else None
        ds = _ds(folder, zone, key)
        delegations[zone.name] = f"{zone.name} NS ns.tld.\n{ds}"
    (folder / "anchor").write_text(ds)


def _sign(folder, zone):
    keys = [keygen(folder, zone.name, zone.algorithm, ksk) for ksk in [True, False][: 1 + zone.split_keys]]
    path = folder / zone.file
    path.write_text(path.read_text() + "".join(f"$INCLUDE {key}.key\n" for key in keys))
    if zone.options[:1] == ("iterations",):  # BIND refuses more than 150.
        path.write_text(path.read_text().partition("$INCLUDE")[0])
        run(folder, "ldns-signzone", "-n", "-t", zone.options[1], "-o", zone.name, "-f", path, path, *keys)
        return keys[0]
    options = [*zone.options, *([] if zone.split_keys else ["-z"]), "-P", "-n", "1", "-O", "full"]
    run(folder, "dnssec-signzone", *options, "-o", zone.name, "-f", path, path, *keys)
    if zone.stripped:
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(x for x in lines if x.split()[3:4] != ["RRSIG"] or x.split()[4] == "DNSKEY"))
    return keys[0]


def _ds(folder, zone, key):
    if zone.ds == "wrong":
        key = keygen(folder, zone.name, zone.algorithm, ksk=True)
    if zone.ds in ("right", "wrong"):
        return run(folder, "dnssec-dsfromkey", "-2", f"{key}.key") if key else ""
    return f"{zone.name} DS {zone.ds}\n" if zone.ds else ""
