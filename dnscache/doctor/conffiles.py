"""Read the files that configure other programs. A file that is missing or unreadable counts as empty."""

import glob
import os
from collections.abc import Iterable, Iterator

from dnscache.errors import UserError
from dnscache.text.files import read_text

_MAX_SIZE = 1 << 20


def read_lines(path: str) -> list[str]:
    """The lines that are neither blank nor comments, without the space around them."""
    try:
        text = read_text(path, "replace", _MAX_SIZE) if os.path.isfile(path) else ""
    except UserError:
        return []
    return [line for line in map(str.strip, text.split("\n")) if line and line[0] not in "#;"]


def drop_ins(folders: Iterable[str]) -> list[str]:
    """The .conf files of the folders, in the order of their names. An earlier folder hides a later one."""
    found: dict[str, str] = {}
    for folder in folders:
        for path in glob.glob(f"{glob.escape(folder)}/*.conf"):
            found.setdefault(os.path.basename(path), path)
    return [found[name] for name in sorted(found)]


def assignments(paths: Iterable[str], section: str) -> Iterator[tuple[str, str]]:
    """Each KEY=VALUE under [section] in these files, in order."""
    for path in paths:
        current = ""
        for line in "\n".join(read_lines(path)).replace("\\\n", " ").split("\n"):
            key, equals, value = line.partition("=")
            if line.startswith("["):
                current = line.strip("[]")
            elif equals and current == section:
                yield key.strip(), value.strip()
