"""The input files of a program, with placeholders for the values of a call."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from pymc_rare.arrays import Array

MOST_BYTES = 100_000_000
#: ``$$``, ``$name``, ``${name}`` or ``${name[0, 1]}``. Any other ``$``, as in a comment of an input deck, is text.
_PLACEHOLDER = re.compile(rb"\$(?:\$|([A-Za-z_]\w*)|\{([A-Za-z_]\w*)(?:\[(\d+(?: *, *\d+)*)\])?\})")


def written(value: Array) -> str:
    """Write numbers with all their digits: a vector on one line, and anything larger with a line for each row."""
    rows = np.atleast_2d(value.astype(int) if value.dtype == bool else value)
    return "\n".join(" ".join(map(repr, row)) for row in rows.reshape(-1, rows.shape[-1]).tolist())


def _content(name: str, source: Any) -> bytes:
    if isinstance(source, str):
        return source.encode()
    if not isinstance(source, os.PathLike):
        raise TypeError(f"The template {name!r} must be its text or a pathlib.Path, not {type(source).__name__}.")
    if not (path := Path(source).expanduser()).is_file():
        raise FileNotFoundError(f"The template {name!r} is to be read from {path}, which is not a file.")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"The template {path} is over {MOST_BYTES:,} bytes. Put its fixed part in files=.")
    if b"\0" in (content := path.read_bytes()):
        raise ValueError(
            f"The template {path} is binary or UTF-16. Save it as UTF-8 or, if it is fixed, put it in files=."
        )
    return content


class Templates:
    """Files by name. All but their placeholders is written byte for byte, whatever the encoding and line ends."""

    def __init__(self, templates: Any) -> None:
        if not isinstance(templates, Mapping) or not templates:
            raise TypeError("templates must map file names to their text or Path, such as {'in.txt': 'load = $load'}.")
        for name in map(PurePath, templates):
            if name.anchor or ".." in name.parts or not name.parts:
                raise ValueError(f"The template {str(name)!r} must name a file inside the call's folder.")
        self.files = {os.fspath(name): _content(name, source) for name, source in templates.items()}
        #: Each placeholder's name and index, with a file that has it.
        self.placeholders = {
            _parsed(match): name
            for name, text in self.files.items()
            for match in _PLACEHOLDER.finditer(text)
            if match[0] != b"$$"
        }
        self.names = tuple(sorted({name for name, _ in self.placeholders}))
        if not self.names:
            raise ValueError(
                "No template has a placeholder such as $load. To read a template from a file, give a Path."
            )

    def check(self, shapes: Mapping[str, tuple[int | None, ...]]) -> None:
        """Refuse arguments that do not fit the placeholders."""
        if unused := [name for name in shapes if name not in self.names]:
            raise TypeError(f"No template has ${unused[0]}. Their placeholders are {', '.join(self.names)}.")
        for (name, index), file in self.placeholders.items():
            if name not in shapes:
                raise TypeError(
                    f"The template {file!r} has ${name}. Pass {name}=, or write $${name} for that very text."
                )
            if len(index) > len(shapes[name]) or any(
                n is not None and i >= n for i, n in zip(index, shapes[name], strict=False)
            ):
                raise IndexError(f"The template {file!r} has {name}{list(index)}, but {name} has shape {shapes[name]}.")

    def write(self, folder: Path, values: Mapping[str, Array]) -> None:
        def filled(match: re.Match[bytes]) -> bytes:
            if match[0] == b"$$":
                return b"$"
            name, index = _parsed(match)
            return written(np.asarray(values[name][index])).encode()

        for name, text in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(_PLACEHOLDER.sub(filled, text))


def _parsed(match: re.Match[bytes]) -> tuple[str, tuple[int, ...]]:
    return (match[1] or match[2]).decode(), tuple(map(int, match[3].split(b","))) if match[3] else ()
