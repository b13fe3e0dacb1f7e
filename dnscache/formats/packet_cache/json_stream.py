"""Walk through a JSON document one value at a time, so that its size does not decide the memory."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from dnscache.errors import UserError
from dnscache.text.files import NOT_TEXT, UNDECODED

_MAX_VALUE_SIZE = 8 << 20
_MAX_BRACKETS = 400_000  # Each costs far more memory than the few characters that it takes.
_SPACE = re.compile(r"[ \t\r\n]*")
_COMMA = re.compile(r"[ \t\r\n]*,[ \t\r\n]*")
_LONGEST_RUN = 100
_LONGEST_TOKEN = 32  # An error closer than this to the end of the text may only mean that more is to come.


class JsonStream:
    """A position in a JSON text that arrives in chunks. Bad JSON raises UserError."""

    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks = chunks
        self._text = ""
        self._position = 0
        self._lines_before = 0
        self._decode = json.JSONDecoder().raw_decode

    def peek(self) -> str:
        """The next character that is not white space; empty at the end."""
        while True:
            space = _SPACE.match(self._text, self._position)
            self._position = space.end() if space else self._position
            if self._position < len(self._text) or not self._read_more():
                return self._text[self._position : self._position + 1]

    def value(self) -> Any:
        """Read the next value whole."""
        self.peek()
        while True:
            try:
                value, end = self._decode(self._text, self._position)
            except json.JSONDecodeError as error:
                may_go_on = error.msg.startswith("Unterminated") or error.pos + _LONGEST_TOKEN > len(
                    self._text
                )
                line = self._line_at(error.pos)
                if not (may_go_on and self._read_more()):
                    raise UserError(f"line {line}: not valid JSON, or cut short ({error.msg})") from None
            except RecursionError:
                raise self.error("it is nested too deeply to be a packet cache") from None
            except ValueError:
                raise self.error("a number is far too long") from None
            else:
                if end + _LONGEST_TOKEN <= len(self._text) or not self._read_more():  # A number may go on.
                    self._position = end
                    return value

    def members(self) -> Iterator[str]:
        """The keys of an object. The caller reads each value."""
        for _ in self._sequence("{", "}"):
            if self.peek() != '"':
                raise self.error("not valid JSON, or cut short (expected a key in double quotes)")
            key = self.value()
            self._take(":")
            yield key

    def elements(self) -> Iterator[list[Any]]:
        """The values of an array, in runs of as many as the text at hand holds."""
        for _ in self._sequence("[", "]"):
            run = [self.value()]
            text, last_safe_end = self._text, len(self._text) - _LONGEST_TOKEN
            with contextlib.suppress(ValueError, RecursionError):  # `value` reads on, or names the fault.
                while len(run) < _LONGEST_RUN and (comma := _COMMA.match(text, self._position)):
                    value, end = self._decode(text, comma.end())
                    if end > last_safe_end:
                        break
                    run.append(value)
                    self._position = end
            yield run

    def error(self, problem: str) -> UserError:
        """Return an error that names the current line."""
        return UserError(f"line {self._line_at(self._position)}: {problem}")

    def _sequence(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() == closing:
            self._take(closing)
            return
        yield None
        while self._take("," + closing) == ",":
            yield None

    def _take(self, expected: str) -> str:
        found = self.peek()
        if not found or found not in expected:
            raise self.error(f"not valid JSON, or cut short (expected {' or '.join(expected)})")
        self._position += 1
        return found

    def _line_at(self, position: int) -> int:
        return self._lines_before + self._text.count("\n", 0, position) + 1

    def _read_more(self) -> bool:
        """Double what is unread, so that one huge value is not parsed over and over."""
        unread = len(self._text) - self._position
        if unread > _MAX_VALUE_SIZE:
            raise self.error(f"one entry or field is longer than {_MAX_VALUE_SIZE:,} characters")
        pieces, wanted = [], min(unread, _MAX_VALUE_SIZE - unread)
        while wanted >= 0 and (chunk := next(self._chunks, None)) is not None:
            pieces.append(chunk)
            wanted -= len(chunk)
        if not any(pieces):
            return False
        self._lines_before = self._line_at(self._position) - 1
        self._text, self._position = self._text[self._position :] + "".join(pieces), 0
        if sum(map(self._text.count, "[{")) > _MAX_BRACKETS:
            raise self.error(f"one entry or field has more than {_MAX_BRACKETS:,} objects and arrays")
        if not self._text.isascii() and (bad := UNDECODED.search(self._text)):
            raise UserError(f"line {self._line_at(bad.start())}: {NOT_TEXT}")
        return True
