"""The compiled parts: always the hit loop if there is a compiler, and with USE_MYPYC=1 the miss path too."""

import os
import shutil

from setuptools import Extension, setup
from setuptools.command.build import build

# The modules that mypyc compiles. Compiled code checks their annotations as it runs.
MISS_PATH = [
    "dnscache/wire/build.py",
    "dnscache/wire/names.py",
    "dnscache/wire/scan.py",
]


class BuildWithMypyc(build):
    """Adds the miss path only when the build runs, since pip first reads this file without mypy."""

    def initialize_options(self):
        super().initialize_options()
        # A wheel takes all that its build folder holds, so a later plain build must not find these files.
        self.build_base = "build/mypyc"

    def run(self):
        from mypyc.build import mypycify

        shutil.rmtree(self.build_base, ignore_errors=True)
        # The libraries are not installed yet, so the strict settings of pyproject.toml cannot hold here.
        options = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
        self.distribution.ext_modules += mypycify(
            [*options, f"--cache-dir={self.build_base}/cache", *MISS_PATH],
            group_name="dnscache.miss_path",
            target_dir=f"{self.build_base}/c",
            debug_level="0",
        )
        super().run()


# Optional: with no compiler the install still succeeds, and the Python hit loop runs.
hit_loop = Extension(
    "dnscache.hits._hits", ["dnscache/hits/_hits.c"], depends=["dnscache/hits/_table.h"], optional=True
)

if os.environ.get("USE_MYPYC") == "1":
    setup(ext_modules=[hit_loop], setup_requires=["mypy>=2.5"], cmdclass={"build": BuildWithMypyc})
else:
    setup(ext_modules=[hit_loop])
