"""Turn a study into JSON and plain arrays, and back. Nothing is pickled, and reading runs no code from the file.

A number, a string or None stands for itself. Anything else is a JSON object: ``{"type": tag, "fields": {...}}``
for a dataclass, and ``{kind: content}`` for an array, a tuple, a list, a dict, a generator or a cache.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import TAGS, TYPES


class UnknownName(Exception):
    """A file is whole, but names something that this release does not have. The message says what."""


class Encoder:
    """Call it on a value to get JSON. The arrays that the JSON refers to collect in ``arrays``."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._names: dict[int, str] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            name = self._names.setdefault(id(value), f"a{len(self._names)}")
            self.arrays[name] = value
            return {"array": name}
        if isinstance(value, np.random.Generator):
            return {"generator": self(value.bit_generator.state)}
        if is_dataclass(value):
            if type(value) not in TAGS:
                raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}. Give it a tag with @saved.")
            content = {field.name: self(getattr(value, field.name)) for field in fields(value)}
            return {"type": TAGS[type(value)], "fields": content}
        if isinstance(value, tuple | list):
            return {type(value).__name__: [self(item) for item in value]}
        if isinstance(value, dict) and value and isinstance(next(iter(value)), bytes):
            keys = np.frombuffer(b"".join(value), np.uint8).reshape(len(value), -1)
            return {
                "cache": self([keys, np.concatenate(list(value.values())), np.array(list(map(len, value.values())))])
            }
        if isinstance(value, dict):
            return {"dict": {key: self(item) for key, item in value.items()}}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def decode(data: Any, arrays: Any) -> Any:
    """Rebuild a value from its JSON and arrays. Only types that have a tag can be made."""
    if not isinstance(data, dict):
        return data
    if "type" in data:
        return _instance(data["type"], data["fields"], arrays)
    [(kind, content)] = data.items()
    if kind == "array":
        return arrays[content]
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(decode(item, arrays) for item in content)
    if kind == "dict":
        return {key: decode(item, arrays) for key, item in content.items()}
    if kind == "generator":
        return _generator(decode(content, arrays))
    if kind == "cache":
        keys, values, lengths = decode(content, arrays)
        return dict(zip(map(bytes, keys), np.split(values, np.cumsum(lengths)[:-1]), strict=True))
    raise UnknownName(f"a value of the kind {kind!r}")


def _instance(tag: str, content: dict[str, Any], arrays: Any) -> Any:
    if tag not in TYPES:
        raise UnknownName(f"the type {tag!r}")
    if unknown := sorted(set(content) - {field.name for field in fields(TYPES[tag])}):
        raise UnknownName(f"the field {unknown[0]!r} of the type {tag!r}")
    return TYPES[tag](**{name: decode(item, arrays) for name, item in content.items()})


def _generator(state: Any) -> np.random.Generator:
    if state["bit_generator"] != "SFC64":
        raise UnknownName(f"the random generator {state['bit_generator']!r}")
    bits = np.random.SFC64()
    bits.state = state
    return np.random.Generator(bits)
