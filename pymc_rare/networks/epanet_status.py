"""Whether each link of an EPANET model is open or closed at the start, by EPANET's own rules."""

import re
from collections.abc import Mapping
from typing import Any

from pymc_rare.networks.epanet_text import Row, Sections

#: The attributes of each link, by its name.
Links = Mapping[str, dict[str, Any]]


def pipe_status(row: Row) -> str:
    """Return Open, Closed or CV, for a check valve. It follows the minor loss, or stands in its place."""
    position = 7 if len(row.words) > 7 else 6
    for status in ("Open", "Closed", "CV"):
        if row.says(position, status.upper()):
            if position == 7:
                row.number(6, "minor loss")
            return status
    if position == 7:
        raise row.error(f"{row.words[7]!r} is no status of a pipe. Write Open, Closed or CV.")
    if len(row.words) > 6:
        row.number(6, "status or minor loss")
    return "Open"


def pump_status(row: Row) -> str:
    """A pump whose speed is 0 is closed."""
    for position in range(3, len(row.words), 2):
        if row.says(position, "SPEE") and row.number(position + 1, "speed") == 0:
            return "Closed"
    return "Open"


def _leading_number(name: str) -> int:
    digits = re.match(r"[-+]?[0-9]+", name)
    return int(digits[0]) if digits else 0


def _named_link(row: Row, position: int, links: Links) -> dict[str, Any]:
    if (name := row.word(position, "link")) not in links:
        raise row.error(f"the link {name!r} is no pipe, pump or valve. Add it, or correct its name.")
    return links[name]


def _links_in_range(row: Row, links: Links) -> list[dict[str, Any]]:
    """Return the links from a row's first name to its second: by number if both start with one, or else as text."""
    first, last = row.words[:2]
    low, high = _leading_number(first), _leading_number(last)
    if low > 0 and high > 0:
        found = [own for name, own in links.items() if low <= _leading_number(name) <= high]
    else:
        found = [own for name, own in links.items() if first <= name <= last]
    if not found:
        raise row.error(f"no link lies in the range from {first!r} to {last!r}. Give each link a line of its own.")
    # A range leaves check valves as they are.
    return [own for own in found if not (own["type"] == "Pipe" and "one_way" in own)]


def _status(row: Row, position: int, kind: str) -> str:
    """Return the status that a word or a number stands for. A number is a valve's setting, or else a speed."""
    for status in ("Open", "Closed", "Active"):
        if row.says(position, status.upper()):
            return status
    number = row.number(position, "status or setting")
    if kind == "Valve":
        return "Active"
    if number < 0:
        raise row.error(f"the setting {number:g} is negative. Write Open, Closed or a speed.")
    return "Open" if number else "Closed"


def _apply_status(row: Row, links: Links, notes: list[str]) -> None:
    if len(row.words) > 3:
        raise row.error("a status needs one link, or the two ends of a range. Give each link a line of its own.")
    is_range = len(row.words) == 3
    position = 2 if is_range else 1
    for own in _links_in_range(row, links) if is_range else [_named_link(row, 0, links)]:
        status = _status(row, position, own["type"])
        if own["type"] != "Pipe" or row.says(position, "OPEN") or row.says(position, "CLOSED"):
            own["status"] = status
        elif status != own["status"]:
            problem = f"{row.words[position]!r} does not open or close a pipe in EPANET, nor here."
            notes.append(row.located(f"{problem} Write Open or Closed."))


def _acts_at_the_start(control: Row) -> bool:
    """Tell whether a control is of the form LINK name status AT TIME 0."""
    if not control.says(4, "TIME") or control.says(len(control.words) - 1, "DISABLED"):
        return False
    time = control.word(5, "time")
    if not re.fullmatch(r"\+?[\d:.]+([eE][-+]?\d+)?", time):
        raise control.error(f"{time!r} is no time. Write hours, as 1.5 or 1:30.")
    return bool(re.fullmatch(r"\+?[0:.]+([eE].*)?", time))


def set_statuses(links: Links, sections: Sections, notes: list[str]) -> None:
    """Apply [STATUS], and then the controls that act at time 0. What the user should know is added to ``notes``."""
    for row in sections["STATUS"]:
        _apply_status(row, links, notes)
    for row in filter(_acts_at_the_start, sections["CONTROLS"]):
        own = _named_link(row, 1, links)
        own["status"] = _status(row, 2, own["type"])
