"""python -m fuzz [SECONDS] [TARGET...]: run each target under atheris. Findings go to build/fuzz."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import atheris

from fuzz.seeds import SEEDS

FOLDER = Path("build/fuzz").resolve()


def sanitized_hit_loop():
    """Builds the C with ASan and UBSan, and returns the environment that it needs."""
    sanitizers = ("-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all")
    include = f"-I{sysconfig.get_path('include')}"
    output = ("-o", FOLDER / "_hits.so", "dnscache/hits/_hits.c")
    subprocess.run(["clang", "-g", "-O1", "-shared", "-fPIC", *sanitizers, include, *output], check=True)
    return {
        "LD_PRELOAD": f"{atheris.path()}/asan_with_fuzzer.so",
        "ASAN_OPTIONS": "detect_leaks=0",  # Python itself frees nothing at exit.
        "PYTHONMALLOC": "malloc",
        "PYTHONPATH": str(FOLDER),
    }


seconds, *targets = sys.argv[1:] or ["30"]
failed = []
for target in targets or SEEDS:
    (corpus := FOLDER / target).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS[target]):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = (f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-timeout=10", "-max_len=4096")
    environment = os.environ | (sanitized_hit_loop() if target == "hit_loop" else {})
    command = [sys.executable, "-m", "fuzz.targets", target, corpus, *options]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
    lines = (result.stderr + result.stdout).splitlines()
    print(
        f"{target}:",
        "\n".join(lines[-25:] if result.returncode else [line for line in lines if line.startswith("Done")]),
        flush=True,
    )
    failed += [target] * bool(result.returncode)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
