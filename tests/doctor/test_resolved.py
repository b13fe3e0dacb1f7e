"""The judgement of systemd-resolved, from replies in the form that busctl 252 prints.

`make test-deb` has the real one: installing it would take over this machine's resolv.conf.
"""

import json
import subprocess
from types import SimpleNamespace

import pytest

from dnscache.config.settings import Settings
from dnscache.doctor import machine, system
from dnscache.doctor.configured import Plan
from dnscache.doctor.findings import problems_in
from dnscache.net.endpoint import parse_endpoints

LINK = 999
OURS, ROUTER, PUBLIC = (
    [1, 2, [127, 0, 0, 1], 0, ""],
    [LINK, 2, [192, 168, 7, 1], 0, ""],
    [0, 2, [192, 0, 2, 1], 0, ""],
)
EVERYTHING = [0, ".", True]


def ask(question, *arguments):
    """A daemon on 127.0.0.1:53 that denies every search suffix."""
    return arguments == ("127.0.0.1", 53) if question == "listens_on" else [{"servers": []}]


@pytest.mark.parametrize(
    ("servers", "fallbacks", "domains", "llmnr", "expected"),
    [
        ([OURS], [PUBLIC], [EVERYTHING], "no", {}),
        ([OURS, ROUTER], [], [EVERYTHING, [LINK, "corp", True]], "no", {}),
        ([OURS, PUBLIC], [], [EVERYTHING], "no", {"resolved": "asks 192.0.2.1"}),
        ([], [PUBLIC], [], "no", {"resolved": "falls back on 192.0.2.1"}),
        ([OURS, ROUTER], [], [], "no", {"resolved": "sends names to 192.168.7.1"}),
        ([OURS, ROUTER], [], [EVERYTHING, [LINK, ".", True]], "no", {"resolved": "sends names to"}),
        ([OURS, ROUTER], [], [EVERYTHING], "no", {"resolved": "once DHCP"}),
        ([OURS, ROUTER], [], [EVERYTHING, [LINK, "lan", False]], "no", {"resolved": "lan", "search": "lan"}),
        ([OURS, ROUTER], [], [EVERYTHING, [0, "lan", False], [LINK, "lan", True]], "no", {"search": "7.1"}),
        ([OURS], [], [EVERYTHING], "resolve", {"bare-names": "LLMNR=no"}),
    ],
)
def test_whom_it_would_ask(servers, fallbacks, domains, llmnr, expected, monkeypatch):
    output = "\n".join(json.dumps({"data": data}) for data in (servers, fallbacks, domains, llmnr))
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=output))
    plan = Plan(Settings(upstream=parse_endpoints("127.0.0.1:9053")))
    stub = machine.ResolvConf([("127.0.0.53", 53)])
    facts = system.System(ask, [("127.0.0.1", 53)], plan, stub, ["dns"], True, machine.ask_resolved(), True)
    problems = problems_in(system.CHECKS.run(facts))
    found = {name: texts[0] for name, texts in problems.items() if texts and name != "rewriting"}
    assert found.keys() == expected.keys()
    assert all(expected[name] in found[name] for name in found)
