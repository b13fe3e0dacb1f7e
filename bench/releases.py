"""Other builds of dnscache to compare with. Each gets a virtual environment in build/releases/.

Installing needs the package index, so the first call must come before `lab.isolate` takes the network away.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.lab import ROOT

COMMITS = {"1.0.0": "30e2efc", "1.1.0": "c5eb039"}
FOLDER = ROOT / "build/releases"
SOURCES = ("dnscache", "pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE")
PYTHON_OF_PACKAGE = "/usr/bin/python3"


def command(version):
    """The path of a release's `dnscache` command. It is installed from the git history when first needed."""
    return _installed(version, COMMITS[version], lambda source: _check_out(version, source))


def install_compiled():
    """Build the working tree with mypyc, on the Python that the Debian package uses."""
    if not os.path.exists(PYTHON_OF_PACKAGE):
        sys.exit(f"The compiled build is left out, because there is no {PYTHON_OF_PACKAGE}.")
    _installed("compiled", _digest_of_sources(), _copy_sources, PYTHON_OF_PACKAGE, USE_MYPYC="1")


def compiled():
    """The command that `install_compiled` has made from today's source, or None."""
    venv = FOLDER / "compiled"
    if _is_made_from(venv, _digest_of_sources()) and any(venv.glob("lib/*/*/dnscache/**/*__mypyc*.so")):
        return str(venv / "bin/dnscache")
    return None


def _digest_of_sources():
    files = [path for path in sorted((ROOT / "dnscache").rglob("*")) if path.suffix in (".py", ".c", ".h")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in [*files, ROOT / "setup.py"])).hexdigest()


def _copy_sources(source):
    subprocess.run(["cp", "-r", *SOURCES, source], cwd=ROOT, check=True)


def _is_made_from(venv, identity):
    return (venv / "installed").exists() and (venv / "installed").read_text() == identity


def _check_out(version, source):
    commit = COMMITS[version]
    archive = shutil.which("git") and subprocess.run(
        ["git", "archive", commit], cwd=ROOT, capture_output=True
    )
    if not archive or archive.returncode:
        sys.exit(
            f"Release {version} is installed from commit {commit}, which git cannot find here. "
            "Use a git clone with the whole history; `git fetch --unshallow` completes a shallow one."
        )
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)


def _installed(name, identity, write_source, python=sys.executable, **variables):
    """Reuses the environment if it was made from the same source, which `identity` names."""
    venv = FOLDER / name
    FOLDER.mkdir(parents=True, exist_ok=True)
    with (FOLDER / f"{name}.lock").open("w") as lock, tempfile.TemporaryDirectory() as source:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not _is_made_from(venv, identity):
            write_source(Path(source))
            print(f"Installing dnscache ({name}) into {venv.relative_to(ROOT)}", file=sys.stderr)
            if subprocess.run([python, "-m", "venv", "--clear", venv]).returncode:
                sys.exit(f"{python} cannot make a virtual environment. Install python3-venv.")
            pip = [venv / "bin/pip", "install", "--quiet", "--disable-pip-version-check", source]
            if subprocess.run(pip, env=os.environ | variables).returncode:
                sys.exit(f"dnscache ({name}) could not be installed. pip needs to reach its package index.")
            (venv / "installed").write_text(identity)
    return str(venv / "bin/dnscache")
