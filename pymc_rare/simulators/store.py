"""A SQLite file that holds every call of one black box.

Format 1 has two tables. ``layout`` lists the inputs and outputs in order, each with its shape as JSON. ``calls`` has a
row for each distinct input, whose numbers are little-endian doubles in that order.
"""

import hashlib
import json
import os
import sqlite3
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_rare.arrays import Array, side_by_side
from pymc_rare.simulators.masks import as_array, with_nan
from pymc_rare.simulators.signature import Layout, described, labels, slices, width

#: SQLite's ``application_id`` and ``user_version`` of a store.
APPLICATION, STORE_VERSION = int.from_bytes(b"PMRC"), 1
#: How long to wait for another process that is writing, and the most keys in one query.
LOCK_SECONDS, KEYS_PER_QUERY = 120, 500
#: The name of a result that has none, and the start of that of an argument.
OUTPUT, INPUT = "output", "input"

_TABLES = (
    "CREATE TABLE layout (role TEXT NOT NULL, name TEXT NOT NULL, shape TEXT NOT NULL)",
    "CREATE TABLE calls (id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, inputs BLOB NOT NULL, outputs BLOB NOT NULL,"
    " is_boolean INTEGER NOT NULL, status TEXT NOT NULL, message TEXT NOT NULL, seconds REAL, finished REAL NOT NULL)",
    f"PRAGMA application_id = {APPLICATION}",
    f"PRAGMA user_version = {STORE_VERSION}",
)
_COLUMNS = "inputs, outputs, is_boolean, status, message, seconds, finished"
#: An answer is never replaced, but a failure is.
_INSERT = (
    f"INSERT INTO calls (key, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE SET "
    + ", ".join(f"{name} = excluded.{name}" for name in _COLUMNS.split(", "))
    + " WHERE status != 'ok'"
)


@dataclass(frozen=True)
class Record:
    """One call."""

    inputs: Array
    outputs: Array
    is_boolean: bool = False
    status: str = "ok"  #: Or that of a ``FailedCall``.
    message: str = ""
    seconds: float | None = None
    finished: float = 0.0


def _bytes(numbers: Array) -> bytes:
    return np.asarray(numbers, "<f8").tobytes()


def _key(inputs: Array) -> bytes:
    return hashlib.blake2b(_bytes(inputs + 0.0), digest_size=16).digest()  # Adding 0 makes -0 the same as 0.


class CallStore:
    """The calls of one black box, in a SQLite file. Pass it, or just its path, as ``store=``.

    Parameters
    ----------
    path
        The file. It is made at the first call, in a folder that must exist.

    Examples
    --------
    >>> sag = pmr.blackbox(lambda load: load**2 / 100, store="beam.db")
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(sag(load) > 3.24, max_calls=20, random_seed=1)
    >>> len(pmr.CallStore("beam.db").to_dataframe()) == pmr.estimate(idata).calls
    True
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"A store is named by the path of a file, not {path!r}.")
        self.path = Path(path).expanduser().resolve()  # A simulator may change the working directory.
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"A store must be a file in a folder that exists, not {self.path}.")

    def __repr__(self) -> str:
        return f"CallStore({str(self.path)!r})"

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each call: its inputs, its outputs, ``status``, ``message``, ``seconds`` and ``finished``.

        The status is ``"ok"``, ``"error"``, ``"timeout"``, ``"died"`` or ``"nan"``. An element of an array has a column
        such as ``x[0]``.

        Examples
        --------
        >>> store = pmr.CallStore("beam.db")
        >>> store.add({"load": [1.0, 2.0]}, [0.1, np.nan])
        >>> store.to_dataframe()["status"].tolist()
        ['ok', 'nan']
        """
        if not self.path.exists():
            raise FileNotFoundError(f"There is no store at {self.path}. It is made at the first call, or by add.")
        with self._transaction() as database:
            inputs, outputs = self._layouts(database) or ((), ())
            records = self._records(database, inputs, outputs) if inputs else []
        numbers = np.reshape([np.append(x.inputs, x.outputs) for x in records], (len(records), width(inputs + outputs)))
        rest = pd.DataFrame(
            {
                "status": [x.status for x in records],
                "message": [x.message for x in records],
                "seconds": np.array([x.seconds for x in records], float),
                "finished": pd.to_datetime([x.finished for x in records], unit="s", utc=True),
            }
        )
        return pd.concat([pd.DataFrame(numbers, columns=labels(inputs + outputs)), rest], axis=1)

    def add(self, inputs: Any, outputs: Any) -> None:
        """Add runs of your own. One with an input that the store has answered already is left out.

        Parameters
        ----------
        inputs
            A DataFrame, or a mapping from each argument's name to an array with a row for each run. Or a tuple of such
            arrays in the order of the arguments, or one array if the function has one argument.
        outputs
            An array with a row for each run or, for named outputs, a DataFrame or a mapping. NaN or a masked value
            marks a failed run.

        Examples
        --------
        >>> store = pmr.CallStore("beam.db")
        >>> store.add({"load": [1.0, 2.0]}, [0.1, np.nan])
        >>> len(store.to_dataframe())
        2
        """
        (ins, x, _), (outs, y, is_boolean) = _table(inputs, INPUT), _table(outputs, OUTPUT)
        if len(x) != len(y):
            raise ValueError(f"inputs has {len(x)} rows and outputs has {len(y)}. Give each a row for every run.")
        if not np.isfinite(x).all():
            row = np.isfinite(x).all(axis=1).argmin()
            raise ValueError(f"Row {row} of inputs is masked, or has a gap or NaN. Leave it out.")
        status = np.where(np.isnan(y).any(axis=1), "nan", "ok").tolist()
        records = [Record(x[i], y[i], is_boolean, own, finished=time.time()) for i, own in enumerate(status)]
        BoundStore(self, ins, outs, by_name=False).write(records)

    def forget_failed(self) -> int:
        """Delete the failed calls, so that they can be made again, and return their number.

        Examples
        --------
        >>> store = pmr.CallStore("beam.db")
        >>> store.add({"load": [1.0, 2.0]}, [0.1, np.nan])
        >>> store.forget_failed()
        1
        """
        if not self.path.exists():
            return 0
        with self._transaction("IMMEDIATE") as database:
            return database.execute("DELETE FROM calls WHERE status != 'ok'").rowcount if self._layouts(database) else 0

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The store {self.path} {reason}. It was left untouched: name another file.")

    @contextmanager
    def _transaction(self, kind: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        """Open the file for one transaction, so that no connection is ever shared by threads or processes."""
        try:
            with closing(sqlite3.connect(self.path, timeout=LOCK_SECONDS, isolation_level=None)) as database:
                database.execute(f"BEGIN {kind}")
                yield database
                database.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT", "SQLITE_ERROR")):
                raise self._refusal(f"is damaged or not a store of calls ({error})") from error
            raise OSError(f"The store {self.path} cannot be used: {error}. Check its disk and permissions.") from error

    def _layouts(self, database: sqlite3.Connection) -> tuple[Layout, Layout] | None:
        """Return the inputs and outputs that the file is for, or None if it is still empty."""
        application, version = (
            database.execute(f"PRAGMA {x}").fetchone()[0] for x in ("application_id", "user_version")
        )
        if not application and not self.path.stat().st_size:
            return None
        if application != APPLICATION:
            raise self._refusal("is not a store of calls")
        if version > STORE_VERSION:
            raise self._refusal(f"has format {version}, which needs a newer release of pymc_rare")
        rows = database.execute("SELECT role, name, shape FROM layout ORDER BY rowid").fetchall()
        inputs, outputs = (
            tuple((name, tuple(json.loads(shape))) for role, name, shape in rows if role == wanted)
            for wanted in (INPUT, OUTPUT)
        )
        return inputs, outputs

    def _records(
        self, database: sqlite3.Connection, inputs: Layout, outputs: Layout, keys: Sequence[bytes] | None = None
    ) -> list[Record]:
        where = "" if keys is None else f"WHERE key IN ({', '.join('?' * len(keys))})"
        rows = database.execute(f"SELECT {_COLUMNS} FROM calls {where} ORDER BY id", keys or ()).fetchall()
        sizes = 8 * width(inputs), 8 * width(outputs)
        if any(not isinstance(x, bytes) or len(x) != size for row in rows for x, size in zip(row, sizes, strict=False)):
            raise self._refusal("is damaged: a call does not have the numbers that its layout lists")
        return [Record(np.frombuffer(x, "<f8"), np.frombuffer(y, "<f8"), bool(b), *rest) for x, y, b, *rest in rows]


def _table(given: Any, role: str) -> tuple[Layout, Array, bool]:
    """Return the layout of a user's runs, a row of numbers for each, and whether all are booleans."""
    if isinstance(given, Mapping | pd.DataFrame):
        columns = {str(name): value for name, value in given.items()}
    elif role == INPUT:
        columns = {f"{INPUT}{i}": value for i, value in enumerate(given if isinstance(given, tuple) else [given])}
    else:
        columns = {OUTPUT: given}
    arrays = {name: as_array(value) for name, value in columns.items()}
    for name, value in arrays.items():
        if value.dtype.kind not in "biuf" or not value.ndim:
            raise TypeError(f"{name!r} must be an array of numbers with a row for each run, not of {value.dtype}.")
    if len(lengths := {len(value) for value in arrays.values()}) != 1:
        raise ValueError(
            f"The {role}s must have one or more arrays of one length, not of the lengths {sorted(lengths)}."
        )
    layout = tuple((name, value.shape[1:]) for name, value in arrays.items())
    rows = side_by_side([with_nan(x) for x in arrays.values()], lengths.pop())
    return layout, rows, all(x.dtype == bool for x in arrays.values())


def _order(ours: Layout, theirs: Layout, by_name: bool) -> Array | None:
    """Return the place in our rows of each number of the file's, or None if the layouts do not match.

    Equal names are matched whatever their order. Otherwise the order decides, unless a name would then change place.
    """
    if dict(ours) == dict(theirs):
        return np.concatenate([np.arange(width(ours))[slices(ours)[name]] for name, _ in theirs])
    moved = any(name in dict(theirs) and name != other for (name, _), (other, _) in zip(ours, theirs, strict=False))
    is_alike = [shape for _, shape in ours] == [shape for _, shape in theirs]
    return np.arange(width(ours)) if is_alike and not (by_name or moved) else None


class BoundStore:
    """A store that has been checked against a function's inputs and outputs, and takes rows in their order.

    ``by_name`` says that the inputs have no order of their own.
    """

    def __init__(self, store: CallStore, inputs: Layout, outputs: Layout, by_name: bool) -> None:
        self.store = store
        with store._transaction() as database:
            known = store._layouts(database)
        if known is None:
            with store._transaction("IMMEDIATE") as database:
                if (known := store._layouts(database)) is None:  # Another process may have come first.
                    for statement in _TABLES:
                        database.execute(statement)
                    rows = [(INPUT, *x) for x in inputs] + [(OUTPUT, *x) for x in outputs]
                    database.executemany(
                        "INSERT INTO layout VALUES (?, ?, ?)", [(*x[:2], json.dumps(x[2])) for x in rows]
                    )
        self._layouts = known or (inputs, outputs)
        are_named = all(x[0][0] != OUTPUT for x in (outputs, self._layouts[1]))
        ins, outs = _order(inputs, self._layouts[0], by_name), _order(outputs, self._layouts[1], are_named)
        if ins is None or outs is None:
            theirs, ours = (" giving ".join(map(described, pair)) for pair in (self._layouts, (inputs, outputs)))
            raise store._refusal(f"holds another function's calls: {theirs}, where this one has {ours}")
        self._ins, self._outs = ins, outs

    def _ours(self, record: Record) -> Record:
        inputs, outputs = record.inputs[np.argsort(self._ins)], record.outputs[np.argsort(self._outs)]
        return replace(record, inputs=inputs, outputs=outputs)

    def everything(self) -> list[Record]:
        with self.store._transaction() as database:
            return list(map(self._ours, self.store._records(database, *self._layouts)))

    def find(self, inputs: Array) -> list[Record | None]:
        """Return the call with exactly each row of inputs, where there is one."""
        keys = [_key(row) for row in inputs[:, self._ins]]
        found: dict[bytes, Record] = {}
        with self.store._transaction() as database:
            for start in range(0, len(keys), KEYS_PER_QUERY):
                records = self.store._records(database, *self._layouts, keys[start : start + KEYS_PER_QUERY])
                found |= {_key(record.inputs): self._ours(record) for record in records}
        return [found.get(key) for key in keys]

    def write(self, records: Sequence[Record]) -> None:
        rows = []
        for record in records:
            inputs, outputs = record.inputs[self._ins], record.outputs[self._outs]
            message = record.message.encode(errors="replace").decode()
            rest = int(record.is_boolean), record.status, message, record.seconds, record.finished
            rows.append((_key(inputs), _bytes(inputs), _bytes(outputs), *rest))
        with self.store._transaction("IMMEDIATE") as database:
            database.executemany(_INSERT, rows)

    def write_if_possible(self, records: Sequence[Record]) -> None:
        """Write if the disk allows. If not, the answers in memory are worth more than stopping."""
        try:
            self.write(records)
        except OSError as error:
            warnings.warn(f"{error} The run goes on without saving this call.", RuntimeWarning, stacklevel=2)
