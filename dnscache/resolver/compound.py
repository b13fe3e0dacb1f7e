"""Replies that are put together from the answers to other questions."""

from collections.abc import Callable

from dnscache.resolver.request import Answer, Handle, Request
from dnscache.wire.build import pack
from dnscache.wire.codes import AD, CD, NOERROR, NXDOMAIN, OPTION_EXTENDED_ERROR, RD, SERVFAIL
from dnscache.wire.message import Edns, Message, Question
from dnscache.wire.scan import WireError, parse


def answer_each(handle: Handle, request: Request) -> None:
    """Answer a query with several questions. Each is asked on its own, as Tor answers only the first."""
    questions = list(dict.fromkeys(question.folded() for question in request.query.questions))
    parts: dict[Question, Answer] = {}

    def collect(question: Question, part: Answer) -> None:
        parts[question] = part
        if len(parts) == len(questions):
            request.answer(_merge([parts[question] for question in questions]))

    for question in questions:
        _ask(handle, request, question, collect)


def continue_alias(handle: Handle, request: Request, start: Answer, target: Question) -> None:
    """Answer with `start`, a chain of local aliases, followed by the answer for their target."""

    def finish(_: Question, rest: Answer) -> None:
        rest.answers, rest.flags = [*start.answers, *rest.answers], start.flags
        request.answer(rest)

    _ask(handle, request, target, finish)


def _ask(handle: Handle, like: Request, question: Question, done: Callable[[Question, Answer], None]) -> None:
    """Put one question to the resolver, with the flags and the client of the query `like`."""

    def respond(packet: bytes | None) -> None:
        try:
            reply = parse(packet or b"")
        except WireError:
            done(question, Answer(SERVFAIL))
            return
        rcode = reply.rcode if reply.rcode < 16 else SERVFAIL
        error = dict(reply.edns.options if reply.edns else ()).get(OPTION_EXTENDED_ERROR)
        code = int.from_bytes(error[:2]) if error else None
        done(question, Answer(rcode, reply.answers, reply.authority, None, reply.flags & AD, code))

    query = like.query
    edns = query.edns and Edns(query.edns.size, query.edns.flags)  # The client's options stay here.
    handle(
        pack(Message(query.id, query.flags & (AD | CD) | RD, [question], edns=edns)),
        respond,
        True,
        like.client,
    )


def _merge(parts: list[Answer]) -> Answer:
    answers = [record for part in parts for record in part.answers]
    rcodes = [part.rcode for part in parts]
    failures = [rcode for rcode in rcodes if rcode not in (NOERROR, NXDOMAIN)]
    rcode = NOERROR if answers else failures[0] if failures else min(rcodes)
    error = next((part.extended_error for part in parts if part.extended_error is not None), None)
    return Answer(rcode, answers, flags=min(part.flags for part in parts), extended_error=error)
