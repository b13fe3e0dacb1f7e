"""The daemon's side of `dnscache doctor` and `dnscache explain`, and the problems that it reports itself."""

import logging
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dnscache.cache.cache import Cache
from dnscache.config.settings import Settings
from dnscache.doctor import configured, live
from dnscache.doctor.findings import Report, listed, problems_in
from dnscache.net.endpoint import Address, format_address
from dnscache.server.sockets import receives
from dnscache.server.wiring import Wiring
from dnscache.store.leveldb.folder import Folder
from dnscache.wire.codes import IN
from dnscache.wire.message import Question

if TYPE_CHECKING:
    from dnscache.tor.control import TorControl

log = logging.getLogger("dnscache")


class Checkup:
    """Answers the questions that only a running daemon can answer."""

    _QUESTIONS = (
        *("describe", "live_findings", "is_following_tor"),
        *("listens_on", "expect", "has_arrived", "explain"),
    )

    def __init__(
        self, settings: Settings, listening: Sequence[Address], cache: Cache, wiring: Wiring, folder: Folder
    ) -> None:
        self.control: TorControl | None = None
        self._settings = settings
        self._listening = list(dict.fromkeys(listening))
        self._cache = cache
        self._wiring = wiring
        self._folder = folder
        self._configured = configured.CHECKS.run(configured.Plan(settings))

    def answer(self, question: str, *arguments: Any) -> Any:
        """Call one of the methods for a command. Raises ValueError for any other."""
        if question not in self._QUESTIONS:
            raise ValueError(question)
        return getattr(self, question)(*arguments)

    def log_problems(self) -> None:
        """Warn of what is wrong with the settings."""
        for found in problems_in(self._configured).values():
            for text in found:
                log.warning("warning: %s", text)

    def problems(self) -> dict[str, list[str]]:
        """What is wrong just now, by the name of the check."""
        return problems_in(self._configured | self.live_findings())

    def describe(self) -> dict[str, Any]:
        """How the daemon was started."""
        from dnscache.doctor.handover import encode_settings

        return {
            "settings": encode_settings(self._settings),
            "listening": self._listening,
            "addresses": listed(map(format_address, self._listening)),
            "set_aside": [folder.name for folder in self._folder.set_aside_folders()],
        }

    def live_findings(self) -> Report:
        """What the checks find that only the daemon can make."""
        return live.CHECKS.run(live.Running(self._settings, self.control))

    def is_following_tor(self) -> bool:
        """Whether the control port is connected, or there is none."""
        return self.control is None or self.control.is_connected

    def listens_on(self, host: str, port: int) -> bool:
        """Whether what is sent to this address comes here."""
        return receives(self._listening, host, port)

    def expect(self, name: bytes) -> None:
        """Answer for this made-up name here, and note that it came."""
        self._wiring.local.expect(name)

    def has_arrived(self, name: bytes) -> bool:
        """Whether a client has asked for an expected name."""
        return self._wiring.local.has_arrived(name)

    def explain(self, name: bytes, kind: int) -> list[dict[str, Any]]:
        """What a client would get for this question, and why."""
        return self._wiring.make_explainer(self._cache).explain(Question(name.lower(), kind, IN), time.time())
