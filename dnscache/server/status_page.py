"""The status page: one HTML document with no scripts, no outside resources and no queried names."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import Any

from dnscache import __version__
from dnscache.errors import printable
from dnscache.server.history import MINUTES, History
from dnscache.text.units import format_age, format_latency

# The bars of a minute are stacked in this order.
_OUTCOMES = {
    "fresh": "fresh from the cache",
    "stale": "stale from the cache",
    "miss": "not cached",
    "forwarded": "forwarded",
    "local": "answered locally",
    "rejected": "rejected",
}
_STYLE = """
:root { color-scheme: light dark; --card: #fff; --page: #f3f4f6; --text: #1c2026; --soft: #58606b;
  --good: #157347; --warn: #935b00; --bad: #c22b2b }
@media (prefers-color-scheme: dark) { :root { --card: #1e2228; --page: #121418; --text: #e7e9ec;
  --soft: #a0a8b3; --good: #56cf91; --warn: #f0b54a; --bad: #ff8078 } }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 58rem; margin: auto; padding: 1rem;
  background: var(--page); color: var(--text) }
main { display: grid; gap: .8rem; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)) }
section { background: var(--card); border-radius: .5rem; padding: .8rem 1rem }
h1 { font-size: 1.5rem; margin: 0 } h2 { font-size: 1rem; margin: 0 0 .4rem } p { margin: .2rem 0 .8rem }
table { width: 100%; border-collapse: collapse } td:last-child { text-align: right; padding-right: 0 }
td, th { padding: .2rem .6rem .2rem 0; text-align: left; vertical-align: top; overflow-wrap: break-word }
th { font-weight: normal; color: var(--soft) }
.wide { grid-column: 1/-1 } .wide th { overflow-wrap: anywhere }
@media (max-width: 32rem) {
  .wide tr { display: grid; grid-template-columns: 1fr auto } .wide th { grid-column: 1/-1; padding: 0 } }
svg { display: block; width: 100%; height: 7rem; border-block: 1px solid #8886; fill: var(--bar) }
rect { fill: var(--bar) } small { color: var(--soft) } .axis { display: flex; justify-content: space-between }
.key { display: inline-block; margin-right: .8rem } .key::before { content: "■ "; color: var(--bar) }
.good { color: var(--good) } .warn { color: var(--warn) } .bad { color: var(--bad) }
.idle { color: var(--soft) }
.fresh { --bar: #009e73 } .stale { --bar: #56b4e9 } .miss { --bar: #e69f00 } .forwarded { --bar: #cc79a7 }
.local { --bar: #8b929c } .rejected { --bar: #d55e00 } .latency { --bar: #4a7fd6 } .down { --bar: #e0404044 }
"""


def render(status: dict[str, Any], history: History) -> str:
    """The whole page, from the daemon's report and the last hour's counts."""
    minutes = history.last_hour()
    tone, headline, explanation = _verdict(status, history)
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="15"><title>dnscache: {headline}</title><style>{_STYLE}</style>
<h1 class="{tone}">{headline}</h1><p>{explanation}</p>
<main>{_problems(status)}
<section><h2>Is the cache helping?</h2>{_benefit(status, minutes, history.saved)}</section>
<section><h2>Database</h2>{_database(status)}</section>
<section class="wide"><h2>Upstreams</h2>{_upstreams(status["upstreams"])}</section>
<section><h2>Answers by outcome</h2>{_answers_chart(minutes)}</section>
<section><h2>Upstream latency</h2>{_latency_chart(minutes)}</section>
</main>
<p><small>dnscache {__version__}. Totals count from its start. This page reloads itself.</small></p></html>
"""


def _verdict(status: dict[str, Any], history: History) -> tuple[str, str, str]:
    """The colour, the headline and the sentence that answer "is my DNS working?"."""
    states = {_server_state(server)[1] for server in status["upstreams"]}
    if history.is_down:
        return "bad", "The upstream is down", "Names in the cache are still answered. New names fail."
    if status["store_problem"]:
        return "bad", "The database has a problem", "New answers may not outlive a restart."
    if any(status["problems"].values()):
        return (
            "bad",
            "The set-up has a problem",
            "The command dnscache doctor checks more than this page can.",
        )
    if history.is_failing:
        return "warn", "The upstream is failing", "Its latest queries got errors, or no reply."
    if "down" in states:
        return "warn", "An upstream is down", "Names that only it can resolve come from the cache, or fail."
    if "up" in states:
        return "good", "DNS is working", "The upstream is answering."
    return "idle", "Ready", "The upstream has not answered a query yet, so its state is unknown."


def _problems(status: dict[str, Any]) -> str:
    texts = [text for found in status["problems"].values() for text in found]
    lines = "".join(f"<p>{escape(printable(text))}</p>" for text in texts)
    return f'<section class="wide"><h2 class="bad">Problems</h2>{lines}</section>' if texts else ""


def _server_state(server: dict[str, Any]) -> tuple[str, str]:
    if not server["answering"]:
        return "bad", "down"
    return _state(any(circuit["answering"] for circuit in server["circuits"]), server["latency"])


def _state(is_answering: bool, latency: float | None) -> tuple[str, str]:
    if not is_answering:
        return "warn", "failing"
    return ("idle", "unknown") if latency is None else ("good", "up")


def _benefit(status: dict[str, Any], minutes: Sequence[Counter[str]], saved: int) -> str:
    hits = sum(minute["fresh"] + minute["stale"] for minute in minutes)
    total = sum(minute[outcome] for minute in minutes for outcome in _OUTCOMES)
    return _table(
        (
            "From the cache in the last hour",
            f"{hits / total:.0%}&nbsp;of&nbsp;{total:,}" if total else "no queries",
        ),
        ("Lookups saved during outages", f"{saved:,}"),
        ("Upstream lookups that failed", f"{status['upstream_failures']:,}"),
    )


def _database(status: dict[str, Any]) -> str:
    problem = status["store_problem"]
    return _table(
        ("Health", _coloured("bad", problem) if problem else _coloured("good", "healthy")),
        ("Entries", f"{status['entries']:,} of {status['max_entries']:,}"),
        ("Size", f"{status['size_bytes'] / 1e6:,.2f} MB"),
    )


def _upstreams(servers: Sequence[dict[str, Any]]) -> str:
    rows = []
    for server in servers:
        # The path of an https:// address may hold the user's account ID.
        address = re.sub(r"(://[^/]*)/.*", r"\1", server["address"])
        rows.append(_server_row(escape(address), server))
        for number, circuit in enumerate(server["circuits"] if len(server["circuits"]) > 1 else (), 1):
            rows.append(_circuit_row(number, circuit, server))
    return _table(*rows)


def _server_row(label: str, server: dict[str, Any]) -> tuple[str, str, str]:
    """A server that replies is up since the oldest of its working circuits, or failing since the last one."""
    seconds = _duration(server)
    if server["answering"]:
        working = [_duration(circuit) for circuit in server["circuits"] if circuit["answering"]]
        seconds = min(seconds, max(working) if working else min(map(_duration, server["circuits"])))
    return _health_row(label, _server_state(server), seconds, server["latency"])


def _circuit_row(number: int, circuit: dict[str, Any], server: dict[str, Any]) -> tuple[str, str, str]:
    """A circuit is down with its server, and cannot have been up for longer than that."""
    state, seconds = _server_state(server), _duration(server)
    if server["answering"]:
        state, seconds = _state(circuit["answering"], circuit["latency"]), min(seconds, _duration(circuit))
    return _health_row(f"↳&nbsp;circuit&nbsp;{number}", state, seconds, circuit["latency"])


def _duration(health: dict[str, Any]) -> float:
    return math.inf if health["unchanged_for"] is None else float(health["unchanged_for"])


def _health_row(
    label: str, state: tuple[str, str], seconds: float, latency: float | None
) -> tuple[str, str, str]:
    since = "since the start" if seconds == math.inf else f"for {format_age(int(seconds))}"
    return label, f"{_coloured(*state)} {since * (state[0] != 'idle')}", format_latency(latency)


def _answers_chart(minutes: Sequence[Counter[str]]) -> str:
    bars = [{outcome: minute[outcome] for outcome in _OUTCOMES} for minute in minutes]
    peak = max(sum(bar.values()) for bar in bars)
    totals = {outcome: sum(bar[outcome] for bar in bars) for outcome in _OUTCOMES}
    key = {outcome: f"{count:,} {_OUTCOMES[outcome]}" for outcome, count in totals.items() if count}
    return _chart(minutes, bars, f"up to {peak:,} a minute" if peak else "no queries in the last hour", key)


def _latency_chart(minutes: Sequence[Counter[str]]) -> str:
    bars = [{"latency": minute["microseconds"] // max(minute["replies"], 1)} for minute in minutes]
    if peak := max(bar["latency"] for bar in bars):
        return _chart(minutes, bars, f"up to {format_latency(peak / 1e6)}", {"latency": "mean reply time"})
    return _chart(minutes, bars, "no replies in the last hour", {})


def _chart(
    minutes: Sequence[Counter[str]], bars: Sequence[dict[str, int]], scale: str, key: dict[str, str]
) -> str:
    """A stack of bars for each minute. The words stay outside the SVG, so they keep their size."""
    peak = max(sum(bar.values()) for bar in bars) or 1
    shapes = []
    for x, (minute, bar) in enumerate(zip(minutes, bars, strict=True)):
        if minute["down"]:
            shapes.append(f'<rect class="down" x="{x}" width="1" height="100"/>')
            key = key | {"down": "upstream down"}
        y = 100.0
        for kind in filter(bar.get, bar):
            y -= (height := 100 * bar[kind] / peak)
            shapes.append(f'<rect class="{kind}" x="{x}.1" y="{y:.2f}" width=".8" height="{height:.2f}"/>')
    keys = "".join(f'<small class="key {kind}">{text}</small>' for kind, text in key.items())
    return (
        f'<small>{scale}</small><svg viewBox="0 0 {MINUTES} 100" preserveAspectRatio="none" role="img" '
        f'aria-label="{scale}">{"".join(shapes)}</svg>'
        f'<small class="axis"><span>an hour ago</span><span>now</span></small>{keys}'
    )


def _table(*rows: Sequence[str]) -> str:
    lines = (f"<tr><th>{label}{''.join(f'<td>{cell}' for cell in cells)}" for label, *cells in rows)
    return f"<table>{''.join(lines)}</table>"


def _coloured(tone: str, text: str) -> str:
    return f'<b class="{tone}">{escape(printable(text))}</b>'
