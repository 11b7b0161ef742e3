"""Stable names for the types that a checkpoint can hold.

A checkpoint names each object by its tag, never by its class or module, so both are free to change. A tag and
the names of its class's fields are part of the file format: see ``runtime/migrations.py`` before changing one.
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)

TYPES: dict[str, type] = {}
TAGS: dict[type, str] = {}


def saved(tag: str) -> Callable[[T], T]:
    """Return a decorator that lets checkpoints hold a dataclass, under this tag. A subclass needs its own."""

    def register(cls: T) -> T:
        known = TYPES.get(tag, cls)
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"The tag {tag!r} already belongs to {known.__qualname__}. Choose another.")
        TYPES[tag], TAGS[cls] = cls, tag
        return cls

    return register
