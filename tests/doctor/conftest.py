"""A machine of its own for each test: a network with only loopback, and its own /etc, /run and host name."""

import contextlib
import json
import shlex

import pytest

from tests.support.daemon import Daemon, run
from tests.support.tools import DNSCACHE, need_root, need_tool

HEALTHY = "nameserver 127.0.0.1\nsearch .\noptions timeout:15\n"


class Diagnosis:
    def __init__(self, result):
        assert result.stderr == ""
        self.checks = json.loads(result.stdout)["checks"]
        self.problems = self._with("problem")
        self.notes = self._with("note")
        self.passed = self._with("ok")
        assert result.returncode == bool(self.problems)

    def _with(self, status):
        found = {}
        for each in self.checks:
            if each["status"] == status:
                found[each["check"]] = f"{found.get(each['check'], '')}{each['text']}; {each['cure']}\n"
        return found


class Machine:
    def __init__(self, folder, cleanup):
        self.folder, self.db, self.cleanup = folder, folder / "db", cleanup
        self.host_name = "laptop"
        (folder / "run").mkdir()
        self.write("/etc/resolv.conf", HEALTHY)
        self.write("/etc/nsswitch.conf", "hosts: files dns\n")
        # Whatever manages the real machine's network must not show through.
        self.write("/etc/systemd/system/.keep", "")
        self.write("/etc/network/.keep", "")

    def path(self, inside):
        path = self.folder / inside.lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def write(self, inside, text):
        self.path(inside).write_text(text)

    def command(self, *words):
        folder = shlex.quote(str(self.folder))
        script = (
            f"mount -t overlay overlay -o lowerdir={folder}/etc:/etc /etc && "
            f"mount --bind {folder}/run /run && "
            f"mount --bind {folder}/etc/systemd/system /etc/systemd/system && "
            f"mount --bind {folder}/etc/network /etc/network && "
            f'echo {self.host_name} >/proc/sys/kernel/hostname && exec "$@"'
        )
        return [need_tool("unshare"), "--mount", "--uts", "sh", "-c", script, "sh", *words]

    def serve(self, upstream, *options, listen="127.0.0.1:53"):
        return self.cleanup.enter_context(Daemon(upstream, self.db, *options, listen=listen))

    def run(self, *arguments):
        return run(*arguments, command=self.command(DNSCACHE), check=False)

    def doctor(self, *arguments):
        return Diagnosis(self.run("doctor", "--json", *(arguments or [self.db])))


@pytest.fixture
def machine(namespace, tmp_path):
    need_root()
    with contextlib.ExitStack() as cleanup:
        yield Machine(tmp_path, cleanup)
