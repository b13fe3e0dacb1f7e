"""Gather the facts, and run every check. This is `dnscache doctor` without its output."""

import asyncio
import contextlib
import os
import time
from functools import partial
from pathlib import Path
from typing import Any

from dnscache.cache.policy import Policy
from dnscache.config.settings import Settings, key_of
from dnscache.control.client import AdminClient, open_database
from dnscache.doctor import configured, machine, service, system, upstreams
from dnscache.doctor.findings import PROBLEM, Finding, Findings, Report, listed, note, ok, problem
from dnscache.doctor.handover import decode_settings, encode_settings
from dnscache.doctor.probes import probe_all
from dnscache.errors import UserError
from dnscache.store.leveldb import contents

_WAIT_FOR_CONTROL_PORT = 3.0  # The daemon tries every two seconds, so a fault may just have been cured.


def examine(db: str, installed: service.Installed | None) -> Report:
    """Check the daemon that has this database. `installed` is its configuration, if that is known."""
    if _is_closed_to_us(db):
        raise UserError(f"only root and the daemon's user may open {db}: run the command with sudo")
    with contextlib.ExitStack() as cleanup:
        try:
            daemon = cleanup.enter_context(open_database(db, needs_daemon=True))
            own = daemon.call("examine", "describe")
        except (UserError, TimeoutError) as error:
            report = _without_daemon(db, error, installed)
        else:
            own["set_aside"] = [os.path.join(db, folder) for folder in own["set_aside"]]
            report = _with_daemon(daemon, own, installed)
    if installed:
        report |= service.CHECKS.run(installed)
    return report


def _is_closed_to_us(path: str) -> bool:
    try:
        os.listdir(path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _with_daemon(daemon: AdminClient, own: dict[str, Any], installed: service.Installed | None) -> Report:
    ask, settings = partial(daemon.call, "examine"), decode_settings(own["settings"])
    deadline = time.monotonic() + _WAIT_FOR_CONTROL_PORT
    probes = asyncio.run(probe_all(settings))
    listening = [(host, port) for host, port in own["listening"]]
    report = {"daemon": [ok(f"dnscache is running on {own['addresses']}")]}
    report |= system.CHECKS.run(system.look_at_system(ask, listening, probes.plan))
    while not ask("is_following_tor") and time.monotonic() < deadline:
        time.sleep(0.1)
    report |= upstreams.CHECKS.run(upstreams.Asked(probes, daemon.policy()))
    report |= configured.CHECKS.run(probes.plan)
    report |= {name: [Finding(*each) for each in found] for name, found in ask("live_findings").items()}
    if probes.plan.uses_tor and not settings.tor_control:
        report["newnym"] = [note("tor-control is not set, so the cache outlasts a new identity in Tor")]
    if installed:
        report["restart"] = list(_configuration_is_in_use(installed, settings, probes.plan))
    report["database"] = list(_database_is_healthy(daemon.call("status"), own["set_aside"]))
    return report


def _without_daemon(db: str, error: Exception, installed: service.Installed | None) -> Report:
    cause, cure = f"dnscache is not running on {db}", "start it, as with 'systemctl start dnscache'"
    if isinstance(error, TimeoutError) or "restart it" in str(error):
        cause, cure = "the daemon hangs, or is older than this command", "restart it"
    elif rivals := listed(machine.programs_on_port_53()):
        cause, cure = f"{cause}, and {rivals} has port 53", f"stop {rivals}; then {cure}"
    report = {
        "daemon": [problem(cause, f"{cure}; if that fails, read its log ('journalctl -u dnscache')")],
        "arrives": [note("the system's resolver and NEWNYM cannot be checked without the daemon")],
    }
    if installed and installed.settings.upstream:
        probes = asyncio.run(probe_all(installed.settings))
        # Which addresses are kept depends on what the daemon learns from Tor.
        report["upstream"] = upstreams.CHECKS.run(upstreams.Asked(probes, Policy()))["upstream"]
        report |= configured.CHECKS.run(probes.plan)
    if os.path.exists(db) and not (contents.is_database(db) or contents.is_vacant(Path(db))):
        report["database"] = [problem(f"{db} is not a dnscache database", "name another folder as db")]
    return report


def _configuration_is_in_use(
    installed: service.Installed, running: Settings, plan: configured.Plan
) -> Findings:
    """The other checks look at the running daemon, so a change that waits for a restart needs its own."""
    old, new = encode_settings(running), encode_settings(installed.settings)
    changed = [key_of(name) for name in new if new[name] != old[name]]
    if not (installed.config and installed.settings.upstream and changed):
        return
    yield note(
        f"the running daemon and {installed.config} differ in {listed(changed)}",
        "if you changed the file, restart dnscache and run doctor again",
    )
    present = configured.CHECKS.run(plan)
    for name, found in configured.CHECKS.run(
        configured.Plan(installed.settings, plan.seen_to_be_tor)
    ).items():
        for each in found:
            if each.status == PROBLEM and each not in present[name]:
                yield problem(f"after a restart, {each.text}", each.cure)


def _database_is_healthy(status: dict[str, Any], set_aside: list[str]) -> Findings:
    if status["store_problem"]:
        yield problem(
            f"the database cannot be written: {status['store_problem']}",
            "free some space or mend the disk; the daemon then carries on by itself",
        )
    else:
        yield ok(f"the database is healthy (entries: {status['entries']:,})")
    if status["dropped_answers"]:
        yield note(f"{status['dropped_answers']:,} answers were not stored, as the disk was full or too slow")
    for folder in set_aside:
        yield note(
            f"a damaged database, which may hold names, was set aside in {folder}", "delete that folder"
        )
