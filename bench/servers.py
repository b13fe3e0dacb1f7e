"""Each server, set up for its best: one thread, room for every name, no logs, stale answers on."""

from bench import releases
from bench.lab import DNSCACHE, ROOT, SERVER_CORE, Server, ports, tool

UNBOUND = """
server:
    interface: {host}@{port}
    username: ""
    chroot: ""
    pidfile: ""
    use-syslog: no
    verbosity: 0
    num-threads: 1
    module-config: iterator
    do-ip6: no
    do-not-query-localhost: no
    qname-minimisation: no
    minimal-responses: yes
    rrset-roundrobin: no
    msg-cache-size: 512m
    rrset-cache-size: 1g
    so-rcvbuf: 4m
    outgoing-range: 4096
    num-queries-per-thread: 2048
    serve-expired: yes
    serve-expired-ttl: 0
    serve-expired-client-timeout: 0
    infra-keep-probing: yes
forward-zone:
    name: "."
    forward-addr: 127.0.0.1@{upstream}
"""
DNSDIST = """
setSecurityPollSuffix("")
setLocal("{host}:{port}")
setUDPMultipleMessagesVectorSize(64)
setRingBuffersSize(1, 1)
setMaxUDPOutstanding(65535)
newServer({{address="127.0.0.1:{upstream}"}})
setStaleCacheEntriesTTL(86400)
getPool(""):setCache(newPacketCache(2000000, {{keepStaleData=true, cookieHashing=false}}))
"""
DNSMASQ = """
port={port}
listen-address={host}
bind-interfaces
no-resolv
no-hosts
pid-file=
user=root
server=127.0.0.1#{upstream}
cache-size=1000000
dns-forward-max=1000
use-stale-cache=0
cache-rr=ANY
neg-ttl={neg_ttl}
fast-dns-retry
"""
# Its speed checks would ping the addresses, and dual-stack selection would hide AAAA records.
SMARTDNS = """
bind {host}:{port}
server 127.0.0.1:{upstream}
cache-size 100000
cache-persist yes
cache-file {folder}/{port}.cache
serve-expired yes
serve-expired-ttl 0
rr-ttl-min 1
speed-check-mode none
dualstack-ip-selection no
response-mode fastest-response
log-level fatal
log-file {folder}/smartdns.log
"""
# A negative timeout makes `serve_stale` answer at once, where 0 would still wait for one upstream query.
# `predict` then refreshes the answer in the background.
KNOT = """
net.listen('{host}', {port})
cache.open(100 * MB, 'lmdb://{folder}')
cache.min_ttl(1)
trust_anchors.remove('.')
modules.unload('priming')
modules.unload('detect_time_skew')
modules.load('serve_stale < cache')
serve_stale.timeout = -1LL
modules.load('predict')
predict.config({{period = 0}})
policy.add(policy.all(policy.{policy}('127.0.0.1@{upstream}')))
"""


def dnscache(
    lab, upstream, *options, db=None, core=SERVER_CORE, host="127.0.0.1", port=None, program=DNSCACHE
):
    port = port or next(ports)
    command = [program, f"{host}:{port}", f"127.0.0.1:{upstream}", db or lab.new_path(), *options]
    return Server(command, port, core, host)


def release(version, lab, upstream, *options, **details):
    return dnscache(lab, upstream, *options, program=releases.command(version), **details)


def dnscache_example(lab, upstream, **details):
    """With the settings that docs/install.md installs."""
    return dnscache(lab, upstream, "--config", ROOT / "dnscache.example.toml", **details)


def unbound(lab, upstream, **details):
    return _configured(lab, ["unbound", "-d", "-c"], UNBOUND, upstream=upstream, **details)


def dnsdist(lab, upstream, **details):
    command = ["dnsdist", "--supervised", "--disable-syslog", "-C"]
    return _configured(lab, command, DNSDIST, upstream=upstream, **details)


def dnsmasq(lab, upstream, neg_ttl=30, **details):
    """`neg_ttl` lets it cache Tor's denials, which have no SOA."""
    command = ["dnsmasq", "--no-daemon", "-C"]
    return _configured(lab, command, DNSMASQ, upstream=upstream, neg_ttl=neg_ttl, **details)


def smartdns(lab, upstream, **details):
    command = ["smartdns", "-f", "-p", "-", "-c"]
    return _configured(lab, command, SMARTDNS, upstream=upstream, folder=lab.folder, **details)


def knot(lab, upstream, policy="STUB", **details):
    """STUB caches Tor's denials, which have no SOA. FORWARD keeps signatures."""
    (folder := lab.new_path()).mkdir()
    command = ["kresd", "--noninteractive", folder, "-c"]
    return _configured(lab, command, KNOT, upstream=upstream, folder=folder, policy=policy, **details)


def _configured(lab, command, template, core=SERVER_CORE, host="127.0.0.1", port=None, extra="", **values):
    """`extra` is added to the end of the server's settings."""
    port = port or next(ports)
    settings = lab.new_path(template.format(host=host, port=port, **values) + extra)
    return Server([tool(command[0]), *command[1:], settings], port, core, host)
