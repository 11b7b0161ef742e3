"""Importing what only some features need."""

import importlib
from types import ModuleType


def need(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported ({error}). Install it with `pip install {module}`, "
            f"or with `pip install '.[{extra}]'` in a clone of pymc_rare."
        ) from error
