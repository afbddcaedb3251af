"""The installed version of the package."""

from functools import cache


@cache
def package_version() -> str:
    from importlib.metadata import version

    return version("instrusim")
