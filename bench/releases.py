"""Other builds of dnscache to compare with. Each gets a virtual environment in build/releases/.

Installing needs the package index, so the first call must come before `lab.isolate` takes the network away.
"""

import fcntl
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.lab import ROOT

COMMITS = {"1.0.0": "30e2efc", "1.1.0": "c5eb039"}
FOLDER = ROOT / "build/releases"


def command(version):
    """The path of a release's `dnscache` command. It is installed from the git history when first needed."""
    return _installed(version, COMMITS[version], lambda source: _check_out(version, source))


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


def _installed(name, identity, write_source):
    """Reuses the environment if it was made from the same source, which `identity` names."""
    venv = FOLDER / name
    stamp = venv / "installed"
    FOLDER.mkdir(parents=True, exist_ok=True)
    with (FOLDER / f"{name}.lock").open("w") as lock, tempfile.TemporaryDirectory() as source:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not stamp.exists() or stamp.read_text() != identity:
            write_source(Path(source))
            print(f"Installing dnscache ({name}) into {venv.relative_to(ROOT)}", file=sys.stderr)
            subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
            pip = [venv / "bin/pip", "install", "--quiet", "--disable-pip-version-check", source]
            if subprocess.run(pip).returncode:
                sys.exit(f"dnscache ({name}) could not be installed. pip needs to reach its package index.")
            stamp.write_text(identity)
    return str(venv / "bin/dnscache")
