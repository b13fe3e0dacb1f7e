"""Read Unbound's scenario files (.rpl), and merge the name servers of one into a recursive upstream."""

import calendar
import re
import struct
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import dns.name
import dns.rcode
import dns.rdata
import dns.rdatatype
from dns.rdatatype import ANY, CNAME, DNAME, DS, NS, NSEC, NSEC3, RRSIG, SOA

RCODES = {"NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMPL", "REFUSED", "YXDOMAIN"}


class RR(NamedTuple):
    name: dns.name.Name
    type: int
    ttl: int
    data: bytes

    @property
    def about(self):
        return int.from_bytes(self.data[:2]) if self.type == RRSIG else self.type

    @property
    def target(self):
        return dns.name.from_wire(self.data, 18 if self.type == RRSIG else 0)[0]


@dataclass
class Entry:
    steps: range = range(0)
    match: set = field(default_factory=set)
    flags: set = field(default_factory=set)
    name: dns.name.Name | None = None
    type: int = 0
    answer: list = field(default_factory=list)
    authority: list = field(default_factory=list)
    additional: list = field(default_factory=list)

    @property
    def rcode(self):
        word = next(iter(self.flags & RCODES), "NOERROR")
        return dns.rcode.from_text(word.replace("NOTIMPL", "NOTIMP"))

    @property
    def is_referral(self):
        kinds = {rr.type for rr in self.authority}
        return not self.answer and not self.rcode and NS in kinds and SOA not in kinds

    def matches(self, name, kind):
        if "qtype" in self.match and kind != self.type:
            return False
        if "qname" in self.match:
            return name == self.name
        return "subdomain" not in self.match or name.is_subdomain(self.name)


def read_record(line):
    owner, rest = line.split(None, 1)
    ttl = 3600
    while True:
        word, rest = [*rest.split(None, 1), ""][:2]
        if word.isdigit():
            ttl = int(word)
        elif word.upper() != "IN":
            break
    kind = dns.rdatatype.from_text(word)
    if generic := re.match(r"\\#\s+\d+([^;]*)", rest):
        data = bytes.fromhex(generic[1])
    elif kind == RRSIG and len(rest.split()) == 8:  # A signature of no bytes.
        data = dns.rdata.from_text("IN", kind, rest + " AA==").to_wire()[:-1]
    else:
        data = dns.rdata.from_text("IN", kind, rest, dns.name.root, relativize=False).to_wire()
    return RR(dns.name.from_text(owner), kind, ttl, data)


def read_scenario(path):
    """The anchors, the date, the name servers' entries, and the steps."""
    config, body = path.read_text().split("CONFIG_END", 1)
    anchors = re.findall(r'^\s*trust-anchor:\s*"([^"]*)"', config, re.M)
    date = re.search(r'^\s*val-override-date:\s*"(\d{14})"', config, re.M)
    entries, steps, span, entry, section = [], [], None, None, None
    for line in map(str.strip, body.splitlines()):
        words = line.split(";")[0].split()
        if not words or words[0].startswith("#"):
            continue
        if words[0] == "RANGE_BEGIN":
            span = range(int(words[1]), int(words[2]) + 1)
        elif words[0] == "RANGE_END":
            span = None
        elif words[0] == "STEP":
            steps.append([int(words[1]), words[2], words[3:]])
        elif words[0] == "ENTRY_BEGIN":
            entry, section = Entry(span), "QUESTION"
            if span:
                entries.append(entry)
            else:
                steps[-1][2] = entry
        elif words[0] == "ENTRY_END":
            # A resolver puts a signature that strayed into another section back beside its records.
            owners = {(rr.name, rr.type) for rr in entry.answer}
            entry.answer += [r for r in entry.additional if r.type == RRSIG and (r.name, r.about) in owners]
            entry = None
        elif entry is None or words[0] == "ADJUST":
            continue
        elif words[0] == "MATCH":
            entry.match |= set(words[1:])
        elif words[0] == "REPLY":
            entry.flags |= set(words[1:])
        elif words[0] == "SECTION":
            section = words[1]
        elif section == "QUESTION":
            entry.name, entry.type = dns.name.from_text(words[0]), dns.rdatatype.from_text(words[-1])
        elif section != "ADDITIONAL" or "RRSIG" in words:
            getattr(entry, section.lower()).append(read_record(line))
    if date:
        return anchors, calendar.timegm(time.strptime(date[1], "%Y%m%d%H%M%S")), entries, steps
    # A date of -1 turns the check of dates off, so take one at which the signatures have begun.
    signatures = [rr for entry in entries for rr in entry.answer + entry.authority if rr.type == RRSIG]
    return anchors, max(int.from_bytes(rr.data[12:16]) for rr in signatures), entries, steps


class Upstream:
    """A recursive resolver that does not validate, made of the scenario's name servers."""

    def __init__(self, entries):
        self.entries, self.step = entries, 0

    async def fetch(self, question, attempt):
        if attempt:
            raise OSError("there is only one path")
        return self.resolve(dns.name.from_wire(question.name, 0)[0], question.type)

    def resolve(self, name, kind, cached=None):
        """If no server has the answer, Unbound made it from its cache (RFC 8198): pass that one on."""
        if cached and not self._ask(name, kind):
            rcode, answer, authority = cached.rcode, cached.answer, cached.authority
        else:
            rcode, answer, authority = self._recurse(name, kind)
        wire = struct.pack("!6H", 0, 0x8190 | rcode, 1, len(answer), len(authority), 0)
        wire += name.to_wire() + struct.pack("!HH", kind, 1)
        for rr in answer + authority:
            wire += rr.name.to_wire() + struct.pack("!HHIH", rr.type, 1, rr.ttl, len(rr.data)) + rr.data
        return wire

    def _recurse(self, name, kind):
        answer, authority, seen = [], [], set()
        while name not in seen:
            seen.add(name)
            entry = self._ask(name, kind)
            if entry is None:
                return dns.rcode.SERVFAIL, [], []
            end = self._end_of_chain(name, kind, entry.answer)
            is_complete = end == name or any(rr.name == end and rr.type == kind for rr in entry.answer)
            if not is_complete or end != name:
                # Like Unbound, ask the target's own server if the scenario has one.
                step = self._end_of_chain(name, kind, entry.answer, 1)
                if self._ask(step, kind):
                    own = [
                        r
                        for r in entry.answer
                        if r.name == name or (r.about == DNAME and name.is_subdomain(r.name))
                    ]
                    answer += [rr for rr in own if rr not in answer]
                    authority += [
                        rr for rr in entry.authority if rr.about in (NSEC, NSEC3) and rr not in authority
                    ]
                    name = step
                    continue
            answer += [rr for rr in entry.answer if rr not in answer]
            authority += [rr for rr in entry.authority if rr not in authority]
            if is_complete or not self._ask(end, kind):
                return entry.rcode, answer, authority
            name = end
        return dns.rcode.NOERROR, answer, authority

    @staticmethod
    def _end_of_chain(name, kind, records, most=20):
        for _ in range(0 if kind in (CNAME, ANY) else most):
            name = next((rr.target for rr in records if rr.type == CNAME and rr.name == name), name)
        return name

    def _ask(self, name, kind):
        live = [entry for entry in self.entries if self.step in entry.steps]
        found = [e for e in live if e.matches(name, kind) and not e.is_referral]
        if found:
            # The child's server, which comes last, has the say, except about DS.
            def rank(entry):
                from_child = any(rr.type == SOA and rr.name == name for rr in entry.authority)
                return "qname" in entry.match, not (kind == DS and from_child), len(entry.name or ())

            return max(found, key=rank)
        if kind == DS:  # A referral carries the DS records, or the proof that there are none.
            for entry in live:
                if entry.is_referral and any(rr.type == NS and rr.name == name for rr in entry.authority):
                    if records := [rr for rr in entry.authority if rr.about == DS]:
                        return Entry(answer=records)
                    if records := [rr for rr in entry.authority if rr.about in (NSEC, NSEC3)]:
                        return Entry(authority=records)
            return self._deny_ds(name, live)
        # An empty answer with only NS records looks like a referral, but nothing follows it.
        return next((e for e in reversed(live) if "qname" in e.match and e.matches(name, kind)), None)

    @staticmethod
    def _deny_ds(name, live):
        """dnscache asks for DS where Unbound does not. Answer with the scenario's denials there."""
        for entry in sorted(live, key=lambda entry: entry.name != name):
            aliases = [rr.target for rr in entry.answer if rr.type == CNAME]
            if entry.name and any(each.is_subdomain(name) for each in (entry.name, *aliases)):
                signed = {
                    (rr.name, rr.about)
                    for rr in entry.authority
                    if rr.type == RRSIG
                    and rr.about in (NSEC, NSEC3)
                    and rr.target != name
                    and name.is_subdomain(rr.target)
                }
                if signed:
                    return Entry(
                        flags=entry.flags,
                        authority=[r for r in entry.authority if (r.name, r.about) in signed],
                    )
        return None
