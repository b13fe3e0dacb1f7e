"""What a home's first day writes to an ext4 device, beside release 1.1.0. It needs root, for a loop device.

The whole day is run, on a clock that jumps (see card_day.py), so nothing is extrapolated. What a card
writes inside itself for each block is not counted. Another address for a known name waits like any
renewal, so the first two rows should be alike.
"""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import releases
from bench.lab import DNSCACHE, Lab, summary, tool

RELEASE = "1.1.0"
_MOUNT_AND_RUN = 'ip link set lo up && mount -o loop "$0.img" "$0" && exec "$@"'


def run():
    if os.geteuid():
        print("The writes to a card are not measured, since a loop device needs root.")
        return
    cases = {
        "Addresses stay the same": (DNSCACHE, 0),
        "One answer in ten has another address, as through Tor": (DNSCACHE, 0.1),
        f"Release {RELEASE}, addresses stay the same": (releases.command(RELEASE), 0),
    }
    with Lab() as lab, ThreadPoolExecutor(len(cases)) as pool:  # Only bytes count, so the days may overlap.
        days = {name: pool.submit(_day, lab.new_path(), *case) for name, case in cases.items()}
        rows = [[name, *day.result()] for name, day in days.items()]
    summary("card", ["2,000 new names, TTL 60 s, 50,000 lookups", "Written", "Flushes"], rows)


def _day(folder, program, changing_share):
    folder.mkdir()
    # With these options ext4 has no work left from its making, which would count as ours.
    options = ["-q", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0"]
    subprocess.run([tool("mkfs.ext4"), *options, f"{folder}.img", "256M"], check=True, capture_output=True)
    day = [Path(program).with_name("python"), "-I", Path(__file__).with_name("card_day.py"), folder]
    command = [tool("unshare"), "--net", "--mount", "sh", "-c", _MOUNT_AND_RUN, folder, *day]
    output = subprocess.run([*command, str(changing_share)], check=True, stdout=subprocess.PIPE).stdout
    size, flushes = map(int, output.split())
    return f"{size / 1e6:.0f} MB", f"{flushes:,}"
