"""Ways to break a machine that has followed the install page. Its sound files are kept in /root/sound."""

from typing import NamedTuple

from tests.package.router import ADDRESS as ROUTER

RESTORE_SETTINGS = "cp /root/sound/dnscache.toml /etc; systemctl restart dnscache"
RESTORE_RESOLV_CONF = "rm /etc/resolv.conf; cp /root/sound/resolv.conf /etc"
RELOAD_TOR = "systemctl kill --signal=HUP tor@default"
RESTORE_TORRC = f"cp /root/sound/torrc /etc/tor; {RELOAD_TOR}"


class Fault(NamedTuple):
    cause: str
    undo: str
    check: str  # The doctor's check that must fail,
    words: str  # and a pattern for what it must say.
    leaks: bool = False  # Whether the router then sees a mistyped name at once.


def settings(*lines, then="systemctl restart dnscache"):
    """The commands that put these lines into the configuration, in place of any with the same key."""
    edits = (
        f"sed -i '/^{line.split()[0]} /d' /etc/dnscache.toml; echo '{line}' >>/etc/dnscache.toml"
        for line in lines
    )
    return "\n".join((*edits, then))


def wrong_settings(check, words, *lines):
    return Fault(settings(*lines), RESTORE_SETTINGS, check, words)


ANYWHERE = {
    "dnsmasq-on-port-53": Fault(
        f"""systemctl stop dnscache.socket dnscache
        systemd-run --unit=rival --service-type=forking dnsmasq --no-resolv --server={ROUTER}
        systemctl start dnscache || true""",
        "systemctl stop rival; systemctl start dnscache",
        "daemon", "dnsmasq has port 53", leaks=True,
    ),
    "router-as-nameserver": Fault(
        f"echo 'nameserver {ROUTER}' >/etc/resolv.conf", RESTORE_RESOLV_CONF, "arrives", ROUTER, leaks=True
    ),
    "second-nameserver": Fault(
        f"echo 'nameserver {ROUTER}' >>/etc/resolv.conf", RESTORE_RESOLV_CONF, "nameservers", ROUTER
    ),
    "search-suffix": Fault(
        "echo 'search firm.example' >>/etc/resolv.conf", RESTORE_RESOLV_CONF, "search", "firm.example"
    ),
    "search-suffix-to-the-router": Fault(
        "echo 'search lan' >>/etc/resolv.conf\n" + settings(f'route = ["lan={ROUTER}"]'),
        f"{RESTORE_RESOLV_CONF}; {RESTORE_SETTINGS}",
        "search", ROUTER, leaks=True,
    ),
    "bare-names": wrong_settings("bare-names", "deny-unqualified", "deny-unqualified = false"),
    "tor-beside-the-router": wrong_settings("tor-mixed", ROUTER, f'upstream = "127.0.0.1:9053,{ROUTER}"'),
    "dnssec-on-the-dnsport": wrong_settings("settings", "dnssec", "dnssec = true"),
    "route-for-the-root": wrong_settings("root-route", "around Tor", f'route = [".={ROUTER}"]'),
    "socks-port": wrong_settings("upstream", "SOCKS", 'upstream = "127.0.0.1:9050"'),
    "tcp-to-the-dnsport": wrong_settings("upstream", "UDP", 'upstream = "tcp://127.0.0.1:9053"'),
    "broken-tor-control": wrong_settings("newnym", "/run/tor/absent", 'tor-control = "/run/tor/absent"'),
    "hosts-under-root": Fault(
        "touch /root/hosts\n" + settings('hosts = ["/root/hosts"]', then="true"),
        "cp /root/sound/dnscache.toml /etc",
        "files", "/root/hosts",
    ),
    "no-dnsport": Fault(
        f"sed -i /^DNSPort/d /etc/tor/torrc; {RELOAD_TOR}", RESTORE_TORRC, "upstream", "DNSPort"
    ),
    "made-up-addresses": Fault(
        rf"""printf 'AutomapHostsOnResolve 1\nVirtualAddrNetworkIPv4 10.192.0.0/10\n' >>/etc/tor/torrc
        {RELOAD_TOR}; sed -i /^tor-control/d /etc/dnscache.toml; systemctl restart dnscache""",
        f"{RESTORE_TORRC}; {RESTORE_SETTINGS}",
        "made-up", "10.192.0.0/10",
    ),
}  # fmt: skip

HOOK, NETWORK_MANAGER = (
    "/etc/dhcp/dhclient-enter-hooks.d/zz-dnscache",
    "/etc/NetworkManager/conf.d/dnscache.conf",
)
OWN_FAULTS = {
    # `supersede` keeps the nameserver, but a renewal drops the options and adds the router's search domain.
    "dhclient": [
        Fault(
            f"""mv {HOOK} /root; echo 'supersede domain-name-servers 127.0.0.1;' >>/etc/dhcp/dhclient.conf
            dhclient -r eth0; dhclient eth0; grep 'search lan' /etc/resolv.conf""",
            f"mv /root/zz-dnscache {HOOK}; {RESTORE_RESOLV_CONF}",
            "rewriting", "dhclient",
        ),
    ],
    # systemd-resolved is told to ask only dnscache, and still asks the router for the link's search domain.
    "resolved": [
        Fault(
            r"""mkdir -p /etc/systemd/resolved.conf.d
            printf '[Resolve]\nDNS=127.0.0.1\nFallbackDNS=\nDomains=~.\nDNSSEC=no\nCache=no\nLLMNR=no\n' \
                >/etc/systemd/resolved.conf.d/dnscache.conf
            systemctl unmask systemd-resolved; systemctl start systemd-resolved
            ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf
            sed -i.sound '/^hosts/s/resolve [^ ]*//' /etc/nsswitch.conf""",
            f"systemctl mask --now systemd-resolved; mv /etc/nsswitch.conf{{.sound,}}; {RESTORE_RESOLV_CONF}",
            "resolved", f"{ROUTER}.*lan", leaks=True,
        ),
        # resolv.conf is right, but the C library asks systemd-resolved first, which leaks bare names.
        Fault(
            """rm -r /etc/systemd/resolved.conf.d
            systemctl unmask systemd-resolved; systemctl start systemd-resolved""",
            "systemctl mask --now systemd-resolved",
            "resolved", ROUTER,
        ),
    ],
    "NetworkManager": [
        Fault(
            f"mv {NETWORK_MANAGER} /root",
            f"mv /root/dnscache.conf {NETWORK_MANAGER}",
            "rewriting", "NetworkManager",
        ),
    ],
    "dhcpcd": [
        Fault(
            "mv /etc/dhcpcd.enter-hook /root", "mv /root/dhcpcd.enter-hook /etc", "rewriting", "dhcpcd"
        ),
    ],
}  # fmt: skip
