"""Each way to install, in a new environment outside the checkout, does the main job."""

import os
import shutil
import signal
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.daemon import Daemon, eventually, failure, run
from tests.support.tools import ROOT, need_tool
from tests.support.upstream import address, silence

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(
        not os.environ.get("DNSCACHE_TEST_EVERYTHING"),
        reason="downloads from PyPI: set DNSCACHE_TEST_EVERYTHING=1 to allow it",
    ),
]

# The sdist is installed with no working compiler.
HIT_LOOPS = {"wheel": "compiled", "git": "compiled", "sdist": "python"}


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packaging")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name in list(os.environ):
            if name.startswith(("GIT_DIR", "GIT_INDEX", "GIT_WORK", "PYTHONPATH", "DNSCACHE_HIT_LOOP")):
                patch.delenv(name)
        yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def source(work):
    """A repository of its own with the working tree's files, so that no build touches the checkout."""
    copy, git = work / "source", [need_tool("git")]
    listed = run("ls-files", "-z", "--cached", "--others", "--exclude-standard", command=git, cwd=ROOT)
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git += ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "Copy"]):
        run(*step, command=git, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def installed(work, source):
    """The command of each installation."""
    need_tool("cc")

    def python(*arguments, **variables):
        run("-m", *arguments, command=[sys.executable], env=os.environ | variables)

    def install(kind, requirement, **variables):
        python("venv", "--without-pip", work / kind)
        target = ("--python", work / kind / "bin/python")
        python("pip", *target, "install", "--no-compile", requirement, **variables)
        return [work / kind / "bin/dnscache"]

    with ThreadPoolExecutor() as pool:
        jobs = {"git": pool.submit(install, "git", f"dnscache[socks] @ git+file://localhost{source}")}
        python("build", "--outdir", work / "dist", source)  # The wheel is built from the sdist.
        (wheel,), (sdist,) = work.glob("dist/*.whl"), work.glob("dist/*.tar.gz")
        jobs["wheel"] = pool.submit(install, "wheel", wheel)
        jobs["sdist"] = pool.submit(install, "sdist", sdist, CC="false")
        return {kind: job.result() for kind, job in jobs.items()}


@pytest.mark.parametrize("kind", HIT_LOOPS)
def test_an_answer_outlives_a_kill_and_the_upstream(installed, upstream, db, kind):
    command = installed[kind]
    upstream.behaviour = address("198.51.100.7")
    with Daemon(upstream, db, command=command) as daemon:
        assert daemon.ask("example.com").data == ["198.51.100.7"]
        # Writes go out in batches, a moment after the reply.
        eventually(lambda: any(b"example.com" in file.read_bytes() for file in db.glob("*.log")))
        assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL
    upstream.behaviour = silence
    with Daemon(upstream, db, command=command) as daemon:
        for over_tcp in (False, False, True):
            assert daemon.ask("example.com", over_tcp=over_tcp).data == ["198.51.100.7"]
        stats = run("stats", db, command=command).stdout
    assert ["hit", "loop", HIT_LOOPS[kind]] in [line.split() for line in stats.splitlines()]


@pytest.mark.parametrize(
    ("extra", "arguments"),
    [
        ("dnssec", "127.0.0.1:0 127.0.0.1:9 db --check --dnssec"),
        ("dnssec", "dnssec keygen example.com"),
        ("metrics", "127.0.0.1:0 127.0.0.1:9 db --check --metrics 127.0.0.1:9"),
        ("redis", "127.0.0.1:0 127.0.0.1:9 db --check --shared-cache unix:///nonexistent"),
        ("socks", "127.0.0.1:0 tcp://127.0.0.1:9 db --check --proxy socks5://127.0.0.1:9"),
        ("https", "127.0.0.1:0 https://127.0.0.1:9/dns-query db --check"),
        ("quic", "127.0.0.1:0 quic://127.0.0.1:9 db --check"),
    ],
)
def test_a_feature_names_the_extra_that_it_needs(installed, extra, arguments):
    hint = failure(*arguments.split(), command=installed["wheel"])
    assert f"needs the '{extra}' extra" in hint


def test_the_sdist_holds_what_the_install_page_uses(installed, work):
    with tarfile.open(next(work.glob("dist/*.tar.gz"))) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    units = {"systemd/dnscache.service", "systemd/dnscache.socket"}
    assert {*units, "dnscache.example.toml", "docs/install.md", "Dockerfile", "LICENSE"} <= names


def test_an_extra_can_be_named_with_a_git_url(installed):
    arguments = "127.0.0.1:0 tcp://127.0.0.1:9 db --check --proxy socks5://127.0.0.1:9"
    assert "is valid" in run(*arguments.split(), command=installed["git"]).stdout


def test_make_names_the_packages_when_the_leveldb_binding_cannot_be_built(source, work):
    variables = {"PIP_NO_BINARY": "plyvel,plyvel-ci,plyvel-next", "PIP_NO_CACHE_DIR": "1", "MAKEFLAGS": ""}
    variables |= {"CC": "/nonexistent/cc", "CXX": "/nonexistent/c++"}
    copy = shutil.copytree(source, work / "no-wheel")
    arguments = ("run", f"PYTHON={sys.executable}", "OPTIONS=--check")
    result = run(*arguments, command=[need_tool("make")], cwd=copy, env=os.environ | variables, check=False)
    advice, _from_make = result.stderr.splitlines()
    assert "apt install g++ python3-dev libleveldb-dev" in advice
    assert result.returncode != 0
