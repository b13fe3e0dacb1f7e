"""A question whose answer takes several lookups, because a server gave an alias and did not follow it."""

from dataclasses import replace

from dnscache.cache.extract import MAX_ALIASES
from dnscache.upstream.health import Path
from dnscache.wire.codes import AA, AD
from dnscache.wire.message import Message, Question, Record


class Chain:
    """The aliases that have led from a question to what is being asked now."""

    def __init__(self, question: Question, needs_validation: bool) -> None:
        self.question = question
        self.asked = question
        # The validator checks the chain from this question on. The aliases before it came from a route.
        self.validated_from = question if needs_validation else None
        self.exempt_aliases: tuple[Record, ...] = ()
        # Where the first alias that needs validating came from. If the chain fails, it may have been forged.
        self.suspect: Path | None = None
        self._aliases: tuple[Record, ...] = ()

    def follow(self, reply: Message, path: Path, target: Question, needs_validation: bool) -> bool:
        """Go on to the name that the reply's aliases lead to. Says no if the chain is too long."""
        self._aliases = (*self._aliases, *reply.answers)
        if self.validated_from is not None:
            self.suspect = self.suspect or path
        elif needs_validation:
            self.validated_from, self.exempt_aliases = target, self._aliases
        self.asked = target
        return len(self._aliases) <= 2 * MAX_ALIASES  # Each may come with a signature.

    def start_again(self) -> None:
        """Go back to the first question that needs validating."""
        assert self.validated_from is not None
        self.asked, self._aliases, self.suspect = self.validated_from, self.exempt_aliases, None

    def complete(self, reply: Message) -> Message:
        """The reply as it would be if the server had followed the aliases itself."""
        if not self._aliases:
            return reply
        flags = reply.flags & ~(AA | AD)  # They would speak for the last step alone.
        answers = [*self._aliases, *reply.answers]
        return replace(reply, flags=flags, questions=[self.question], answers=answers)
