"""Optional dependencies."""

from importlib import import_module
from typing import Any

from instrusim.base.errors import InputError


def import_extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"needs {module} ({error}). Install it with: pip install 'instrusim[{extra}]'") from error
