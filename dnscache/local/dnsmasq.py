"""The lines of a dnsmasq configuration that block lists are made of."""

import re

from dnscache.errors import quoted
from dnscache.local.adblock import fixed_end
from dnscache.local.rules import Action, BlockRules, Reach, Rule
from dnscache.local.words import answer_address, listed_name
from dnscache.wire import names

# The groups are the option, the domains, and what follows them. Only a # after white space starts a comment.
DNSMASQ_LINE = re.compile(r'(?i)\s*+(address|server|local)\s*+=\s*+"?/(\S*)/([^\s/"]*+)"?(?:\s++#.*|\s*+)')


def add_dnsmasq_line(line: re.Match[str], rules: BlockRules, path: str) -> int:
    """Read a line such as address=/ads.example/0.0.0.0, and count its names. Raises ValueError."""
    option, domains, target = line.groups()
    if not target:
        rule = Rule(Action.BLOCK, Reach.SUBTREE)
    elif option.lower() == "address":
        rule = Rule(Action.BLOCK, Reach.SUBTREE, answer_address("0.0.0.0" if target == "#" else target))
    elif target == "#":
        rule = Rule(Action.PASS, Reach.SUBTREE)
    else:
        raise ValueError(f"this line sends names to the server {quoted(target)}: use --route for that")
    for name, its_rule in (found := [_read_domain(domain, rule) for domain in domains.split("/")]):
        rules.add(name, its_rule, path)
    return len(found)


def _read_domain(domain: str, rule: Rule) -> tuple[bytes, Rule]:
    if domain in ("", "#", "*"):
        raise ValueError(f"{quoted(f'/{domain}/')} names no domain")
    if domain.startswith("*."):
        return listed_name(domain[2:]), rule._replace(reach=Reach.BELOW)
    if domain.startswith("*"):  # *ads.example also covers badads.example.
        glob = f"*{names.to_text(listed_name(domain[1:]))}"
        return fixed_end(glob), rule._replace(reach=Reach.BELOW, glob=glob)
    return listed_name(domain.removeprefix(".") or domain), rule
