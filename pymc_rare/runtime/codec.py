"""Turn a study into JSON and plain arrays, and back. Nothing is pickled, and reading runs no code from the file."""

import importlib
import inspect
import pkgutil
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from pymc_rare.arrays import Array

_PACKAGES = ("pymc_rare.methods", "pymc_rare.kernels")
_MODULES = ("pymc_rare.population", "pymc_rare.problem", "pymc_rare.target")


@cache
def state_classes() -> dict[str, type]:
    """Return the only classes that a checkpoint can name. Their names and fields are part of its format."""
    names = list(_MODULES)
    for package in map(importlib.import_module, _PACKAGES):
        names += [found.name for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
    members = (
        member for name in names for member in inspect.getmembers(importlib.import_module(name), inspect.isclass)
    )
    return {name: cls for name, cls in members if is_dataclass(cls) and cls.__module__ in names}


class Encoder:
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
            return {
                "class": type(value).__name__,
                "fields": {f.name: self(getattr(value, f.name)) for f in fields(value)},
            }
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
        raise TypeError(f"A study cannot hold a {type(value).__name__}.")


def decode(data: Any, arrays: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if "class" in data:
        return state_classes()[data["class"]](**{name: decode(item, arrays) for name, item in data["fields"].items()})
    [(kind, content)] = data.items()
    if kind == "array":
        return arrays[content]
    if kind == "dict":
        return {key: decode(item, arrays) for key, item in content.items()}
    if kind == "generator":
        bits = np.random.SFC64()
        bits.state = decode(content, arrays)
        return np.random.Generator(bits)
    if kind == "cache":
        keys, values, lengths = decode(content, arrays)
        return dict(zip(map(bytes, keys), np.split(values, np.cumsum(lengths)[:-1]), strict=True))
    return {"tuple": tuple, "list": list}[kind](decode(item, arrays) for item in content)
