"""Guess which word was meant."""

from collections.abc import Iterable


def nearest_word(word: str, known: Iterable[str], cutoff: float) -> str | None:
    """Return the known word that is most like this one, unless its likeness, from 0 to 1, is too low."""
    import difflib  # Only a mistake needs it.

    return next(iter(difflib.get_close_matches(word, list(known), 1, cutoff)), None)
