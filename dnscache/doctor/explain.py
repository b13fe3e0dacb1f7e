"""Say what a client would get for a question, and why, by asking the resolver's own parts."""

from typing import Any

from dnscache.resolver.dispatcher import Dispatcher
from dnscache.wire.message import Question


def explain(dispatcher: Dispatcher, question: Question) -> dict[str, Any]:
    """The servers that would be asked. Nothing is sent."""
    pool = None if dispatcher.local.answer(question) else dispatcher.router.pool_for(question.name)
    return {"servers": [server.name for server in pool.servers] if pool else []}
