"""The compiled parts: always the hit loop if there is a compiler, and with USE_MYPYC=1 the miss path too."""

import os
import shutil

from setuptools import Extension, setup
from setuptools.command.build import build

# The modules that mypyc compiles. Compiled code checks their annotations as it runs.
MISS_PATH = [
    "dnscache/cache/cache.py",
    "dnscache/cache/extract.py",
    "dnscache/cache/policy.py",
    "dnscache/cache/serving.py",
    "dnscache/hits/ready.py",
    "dnscache/local/answers.py",
    "dnscache/net/datagrams.py",
    "dnscache/net/networks.py",
    "dnscache/net/outbox.py",
    "dnscache/resolver/aliases.py",
    "dnscache/resolver/backoff.py",
    "dnscache/resolver/dispatcher.py",
    "dnscache/resolver/fetcher.py",
    "dnscache/resolver/from_cache.py",
    "dnscache/resolver/learner.py",
    "dnscache/resolver/outcomes.py",
    "dnscache/resolver/pending.py",
    "dnscache/resolver/relay.py",
    "dnscache/resolver/replies.py",
    "dnscache/resolver/request.py",
    "dnscache/resolver/waits.py",
    "dnscache/server/backlog.py",
    "dnscache/server/udp.py",
    "dnscache/stats.py",
    "dnscache/store/entry.py",
    "dnscache/store/families.py",
    "dnscache/store/keys.py",
    "dnscache/store/leveldb/order.py",
    "dnscache/store/leveldb/store.py",
    "dnscache/store/parts.py",
    "dnscache/store/record.py",
    "dnscache/transport/udp.py",
    "dnscache/upstream/edns.py",
    "dnscache/upstream/exchange.py",
    "dnscache/upstream/forward.py",
    "dnscache/upstream/habits.py",
    "dnscache/upstream/health.py",
    "dnscache/upstream/lookup.py",
    "dnscache/upstream/pool.py",
    "dnscache/upstream/router.py",
    "dnscache/wire/build.py",
    "dnscache/wire/codes.py",
    "dnscache/wire/message.py",
    "dnscache/wire/names.py",
    "dnscache/wire/scan.py",
    "dnscache/wire/special_names.py",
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
            opt_level=os.environ.get("MYPYC_OPT_LEVEL", "3"),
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
