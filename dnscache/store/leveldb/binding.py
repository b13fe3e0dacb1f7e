"""The LevelDB binding that is installed.

plyvel has no wheel for ARM or for Python 3.13 and later, so pyproject.toml installs a fork of it there.
The forks have the same interface, but one of them has another module name.
"""

try:
    import plyvel
except ModuleNotFoundError:
    import plyvel_next as plyvel

__all__ = ["plyvel"]
