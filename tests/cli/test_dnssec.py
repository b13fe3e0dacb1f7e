import subprocess
import sys
from pathlib import Path

import pytest

from dnscache.cli.main import main
from tests.dnssec.hierarchy import ALGORITHMS, keygen, run
from tests.support.tools import DNSCACHE

ZONE = """\
$TTL 300
@ SOA ns admin 1 7200 3600 86400 300
  NS ns
ns A 192.0.2.1
Mixed MX 10 Mail.Example.
*.wild TXT "two words" "\\027[2J"
child NS ns.child
ns.child A 192.0.2.2
"""


@pytest.fixture
def dnssec(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["dnscache", "dnssec", *arguments])
        try:
            assert main() == status
        except SystemExit as stop:
            assert stop.code == status
        return "".join(capsys.readouterr()).strip()

    return command


def write_zone(keys):
    Path("zone").write_text(ZONE + "".join(f"$INCLUDE {key}.key\n" for key in keys))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_bind_and_ldns_sign_with_our_keys_and_we_verify(dnssec, algorithm):
    size = ["--bits", "1024"] if algorithm.startswith("RSA") else []
    keys = [dnssec("keygen", "example", "--algorithm", algorithm, *size, *role) for role in (["--ksk"], [])]
    write_zone([])
    run(".", "ldns-signzone", "-o", "example", "-f", "signed", "zone", *keys)
    assert "Mixed.example. MX: valid" in dnssec("verify", "signed")
    run(".", "dnssec-signzone", "-S", "-o", "example", "-f", "signed", "zone")  # Finds the keys by itself.
    assert "Mixed.example. MX: valid" in dnssec("verify", "signed")
    for digest in ("SHA-256", "SHA-384"):
        theirs = run(".", "dnssec-dsfromkey", "-a", digest, "-f", "signed", "example")
        assert dnssec("ds", "signed", "--ksk", "--digest", digest) == theirs.strip()
    everything = run(".", "dnssec-dsfromkey", "-2", "-A", "-f", "signed", "example")
    assert set(dnssec("ds", "signed").splitlines()) == set(everything.splitlines())


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_we_sign_with_binds_keys_and_bind_and_ldns_verify(dnssec, algorithm):
    keys = [keygen(".", "example", algorithm, ksk) for ksk in (True, False)]
    write_zone(keys)
    run(".", "dnssec-signzone", "-o", "example", "-f", "chained", "zone", *keys)  # For its NSEC records.
    Path("signed").write_text(dnssec("sign", "chained", *keys, "--expiration", "+90d") + "\n")
    run(".", "dnssec-verify", "-o", "example", "signed")
    # Signatures that last 60 days are ours: BIND's last 30.
    assert "verified and complete" in run(".", "ldns-verify-zone", "-e", "P60D", "signed")


def test_verify_names_each_fault(dnssec):
    key = dnssec("keygen", "example")
    write_zone([])
    signed = dnssec("sign", "zone", key, "--inception", "2030-01-01", "--expiration", "20300201000000")
    assert "\x1b" not in signed and signed.count("RRSIG") == 5
    Path("signed").write_text(signed)
    assert "name the key's file with --key" in dnssec("verify", "signed", status=1)
    check = ("verify", "signed", "--key", f"{key}.key", "--at")
    assert dnssec(*check, "1893456000").count(": valid: ") == 5
    assert "expired at 2030-02-01 00:00:00 UTC" in dnssec(*check, "2030-02-01T02:00+01:00", status=1)
    Path("signed").write_text(signed.replace("192.0.2.1", "192.0.2.9").replace("IN MX 10", "IN KX 10"))
    faults = [line for line in dnssec(*check, "20300115", status=1).splitlines() if "FAILED" in line]
    assert faults == [
        f"ns.example. A: FAILED: the signature by key {int(key[-5:])} does not match the records",
        "Mixed.example. KX: FAILED: there is no signature",
        "Mixed.example. MX: FAILED: the signed records are missing",
    ]


def test_mistakes_get_one_line(dnssec):
    key, other = dnssec("keygen", "example"), dnssec("keygen", "other")
    write_zone([key])
    for arguments, status, complaint in [
        ((), 2, "required: OPERATION"),
        (("sing",), 2, "invalid choice: 'sing'"),
        (("keygen", "example", "--directory", "absent"), 1, "cannot write absent/Kexample."),
        (("ds", "zone"), 1, "zone:2: the name '@' is relative"),
        (("ds", "zone", "--origin", "example", "--ksk"), 1, "holds no key-signing key"),
        (("verify", "zone", "--origin", "example"), 1, "holds no RRSIG"),
        (("sign", "zone", "absent"), 1, "cannot read absent.key"),
        (("sign", "zone", key, other), 1, "different zones"),
        (("sign", "zone", other), 1, "example. is outside the key's zone"),
        (("sign", "zone", key, "--expiration", "soon"), 2, "'soon' is not a time"),
    ]:
        message = dnssec(*arguments, status=status)
        assert complaint in message and "\n" not in message


def test_sign_reads_what_zone_reads(dnssec):
    key = dnssec("keygen", "example")
    Path("zone").write_text("bücher A 192.0.2.1\n@ APL 1:192.0.2.0/24\n$GENERATE 7-7 h$ A 192.0.2.$")
    Path("signed").write_text(signed := dnssec("sign", "zone", key, "--expiration", "+1w12h"))
    assert signed.splitlines()[::2] == [
        "xn--bcher-kva.example. 3600 IN A 192.0.2.1",
        "example. 3600 IN APL 1:192.0.2.0/24",
        "h7.example. 3600 IN A 192.0.2.7",
    ]
    assert dnssec("verify", "signed", "--key", f"{key}.key", "--at", "+1w11h").count(": valid") == 3


def test_the_installed_command_prints_no_warnings(tmp_path):
    done = subprocess.run(
        [DNSCACHE, "dnssec", "keygen", "example"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout[:14], done.stderr) == ("Kexample.+013+", "")


def test_without_the_extra_it_says_what_to_install(tmp_path):
    script = (
        "import sys; sys.modules['cryptography'] = None; from dnscache.cli.main import main; exit(main())"
    )
    command = [sys.executable, "-c", script, "dnssec", "keygen", "example"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "needs the 'dnssec' extra" in done.stderr
