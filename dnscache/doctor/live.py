"""The checks that a running daemon makes of itself, and shows wherever it reports."""

from typing import TYPE_CHECKING, NamedTuple

from dnscache.config.settings import Settings
from dnscache.doctor.findings import Checks, Findings, ok, problem
from dnscache.net.networks import VIRTUAL_RANGES

if TYPE_CHECKING:
    from dnscache.tor.control import TorControl


class Running(NamedTuple):
    """The parts of a daemon that know how it is doing."""

    settings: Settings
    control: "TorControl | None"


CHECKS: Checks[Running] = Checks()


@CHECKS.add("newnym")
def _newnym_would_be_heard(daemon: Running) -> Findings:
    if daemon.control is None:
        return
    if fault := daemon.control.why_deaf:
        yield problem(f"NEWNYM would go unnoticed on {daemon.control.name}: {fault.cause}", fault.cure)
    else:
        yield ok(f"NEWNYM would be heard on {daemon.control.name}")


@CHECKS.add("tor-ranges")
def _virtual_ranges_are_known(daemon: Running) -> Findings:
    own = [rule for rule in daemon.settings.no_cache if not isinstance(rule, bytes)]
    is_set_by_hand = any(str(network) not in VIRTUAL_RANGES for network in own)
    if daemon.control and (fault := daemon.control.why_ranges_are_hidden) and not is_set_by_hand:
        yield problem(fault.cause, fault.cure)
