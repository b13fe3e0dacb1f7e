"""What a check can find, and the lists in which checks are declared."""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

OK, NOTE, PROBLEM = "ok", "note", "problem"

_Facts = TypeVar("_Facts")


class Finding(NamedTuple):
    """One line of the report. Only a PROBLEM makes `dnscache doctor` fail."""

    status: str
    text: str
    cure: str = ""

    def __str__(self) -> str:
        return f"{self.text}; {self.cure}" if self.cure else self.text


Findings = Iterable[Finding]
Report = dict[str, list[Finding]]  # By the name of the check.


def ok(text: str) -> Finding:
    """All is well."""
    return Finding(OK, text)


def note(text: str, cure: str = "") -> Finding:
    """Something that may be intended, or that could not be checked."""
    return Finding(NOTE, text, cure)


def problem(cause: str, cure: str) -> Finding:
    """Something that leaks, or does not work."""
    return Finding(PROBLEM, cause, cure)


class Checks(Generic[_Facts]):
    """The checks that need the same facts. A check does no more than judge them."""

    def __init__(self) -> None:
        self._checks: dict[str, tuple[Callable[[_Facts], Findings], str]] = {}

    def add(
        self, name: str, otherwise: str = ""
    ) -> Callable[[Callable[[_Facts], Findings]], Callable[[_Facts], Findings]]:
        """Declare a check. `otherwise` is its line when it finds nothing to say."""

        def declare(check: Callable[[_Facts], Findings]) -> Callable[[_Facts], Findings]:
            self._checks[name] = check, otherwise
            return check

        return declare

    def run(self, facts: _Facts) -> Report:
        """What each check finds."""
        return {
            name: list(check(facts)) or ([ok(otherwise)] if otherwise else [])
            for name, (check, otherwise) in self._checks.items()
        }


def problems_in(report: Report) -> dict[str, list[str]]:
    """The problems of each check, as sentences. A check that has none has an empty list."""
    return {name: [str(each) for each in found if each.status == PROBLEM] for name, found in report.items()}


def listed(things: Iterable[object]) -> str:
    """The things with commas between them, each once."""
    return ", ".join(dict.fromkeys(map(str, things)))
