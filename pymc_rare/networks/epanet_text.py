"""Split an EPANET ``.inp`` file into its sections and their rows."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pymc_rare.networks.text import decode

_READ = "JUNCTIONS RESERVOIRS TANKS PIPES PUMPS VALVES DEMANDS EMITTERS STATUS CONTROLS COORDINATES PATTERNS OPTIONS"
_SKIPPED = (
    "TITLE TAGS CURVES RULES ENERGY LEAKAGE QUALITY SOURCES REACTIONS MIXING TIMES REPORT VERTICES LABELS BACKDROP "
    "ROUGHNESS END"
)
#: EPANET knows a section by its first four letters or so.
_SECTIONS = {name[:4]: name for name in f"{_READ} {_SKIPPED}".split()}


@dataclass(frozen=True)
class Row:
    file: str
    line: int
    words: list[str]

    def located(self, problem: str) -> str:
        return f"{self.file}, line {self.line}: {problem}"

    def error(self, problem: str) -> ValueError:
        return ValueError(self.located(problem))

    def says(self, position: int, keyword: str) -> bool:
        """Tell whether there is a keyword at a position. As in EPANET, only its start counts, in any case."""
        return position < len(self.words) and self.words[position].upper().startswith(keyword)

    def word(self, position: int, what: str) -> str:
        if position >= len(self.words):
            raise self.error(f"{self.words[0]!r} lacks its {what}. Fill it in.")
        return self.words[position]

    def number(self, position: int, what: str) -> float:
        word = self.word(position, what)
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word) or not np.isfinite(float(word)):
            raise self.error(f"the {what} {word!r} is not a number. Write it with a decimal point and no unit.")
        return float(word)


Sections = dict[str, list[Row]]


def read_sections(path: Path, encoding: str | None) -> Sections:
    """Split a file. Its code page matters only if a name is outside ASCII, and not for comments or titles."""
    text, found, section = decode(path, encoding, fallback="latin-1"), defaultdict(list), ""
    for line, content in enumerate(text.split("\n"), 1):
        words = [quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^\s"]+)', content.split(";")[0])]
        row = Row(path.name, line, words)
        if words and words[0].startswith("["):
            if words[0][1:5].upper().rstrip("]") not in _SECTIONS:
                raise row.error(f"{words[0]} is no section of an EPANET model. Correct its name, or delete it.")
            if (section := _SECTIONS[words[0][1:5].upper().rstrip("]")]) == "END":
                break
        elif words and section in _READ.split():
            found[section].append(row)
    if not all(x.isascii() for name, rows in found.items() if name != "OPTIONS" for row in rows for x in row.words):
        decode(path, encoding)  # This raises unless the code page is known.
    return found
