"""A program with input files as a black box."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.faults import WAY_OUT, fault, is_fault, our_own, remedy_in
from pymc_rare.simulators.blackbox import Wrapped, as_tensor, checked_handling, wrapped
from pymc_rare.simulators.masks import as_array, with_nan
from pymc_rare.simulators.processes import RunEnded, run_program
from pymc_rare.simulators.templates import Templates

#: The files in a call's folder that take what the program prints, and how many bytes of that an error shows.
STDOUT, STDERR, SHOWN_BYTES = "stdout.txt", "stderr.txt", 500
#: How many of the last bytes are searched for a fault. A backtrace may follow its message.
SEARCHED_BYTES = 4000
#: A disk that cannot take this many bytes after a call may have cut the program's files short.
SPARE_BYTES = 65_536
_FOLDER_REMEDY = "Check that folder= can be written, and that files= can be read, on every machine that makes calls."


def _checked_command(command: Any) -> list[str]:
    if (
        not isinstance(command, list | tuple)
        or not command
        or not all(isinstance(x, str | os.PathLike) for x in command)
    ):
        raise TypeError(
            f"command must be a list of strings, such as ['solver', '-i', 'in.txt'], not {command!r}. No shell is used."
        )
    program, *arguments = map(os.fspath, command)
    if (found := shutil.which(os.path.expanduser(program))) is None:
        raise FileNotFoundError(f"The program {program!r} was not found, or is not executable. Give its whole path.")
    return [os.path.abspath(found), *arguments]


def _ending(path: Path, size: int = SHOWN_BYTES) -> str:
    if not path.exists():  # A program may clear its folder.
        return ""
    with our_own(_FOLDER_REMEDY), path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace").strip()


def _failure(message: str, folder: Path) -> RuntimeError:
    """Return the error of a call. It is a fault if the last that the program printed tells of one."""
    error = RuntimeError(message)
    for name in (STDERR, STDOUT):
        if remedy := remedy_in(_ending(folder / name, SEARCHED_BYTES)):
            error.add_note(f"See the end of {name}. {WAY_OUT}")
            return fault(error, remedy)
    return error


def _check_room(folder: Path) -> None:
    with our_own(_FOLDER_REMEDY), tempfile.TemporaryFile(dir=folder) as file:
        file.write(bytes(SPARE_BYTES))


class ProgramCall:
    """Runs the program once, in a new folder, which is deleted unless the call fails."""

    def __init__(self, command: Any, templates: Any, read: Any, files: Any, folder: Any, timeout: float | None) -> None:
        self.command, self.templates, self.read, self.timeout = (
            _checked_command(command),
            Templates(templates),
            read,
            timeout,
        )
        self.fits: Callable[[Any], bool] = lambda result: True  #: Whether a result is as it was declared.
        self.__name__ = Path(self.command[0]).name
        if not callable(read):
            raise TypeError(
                f"read must be a function that takes the call's folder and returns its result, not {read!r}."
            )
        self.files = [
            Path(x).expanduser().absolute() for x in ([files] if isinstance(files, str | os.PathLike) else files)
        ]
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        if missing := [x for x in self.files if not x.exists()]:
            raise FileNotFoundError(f"files has {missing[0]}, which does not exist.")
        if self.folder and not self.folder.is_dir():
            raise FileNotFoundError(f"folder must be a folder that exists, not {self.folder}.")
        names = [*self.templates.files, *(x.name for x in self.files), STDOUT, STDERR]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"A call's folder would have two files named {twice[0]!r}. Rename one.")

    def __call__(self, *values: Array) -> Any:
        folder = self._prepared(values)
        try:
            result = self._run(folder)
        except RunEnded:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        except Exception as error:
            if is_fault(error):
                error.add_note(f"The call's files are kept in {folder}")
                raise
            kind = TimeoutError if isinstance(error, TimeoutError) else RuntimeError
            raise kind(f"{error} The call's files are kept in {folder}") from error
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if not self.fits(result):
            warnings.warn(
                f"read gave another shape than was declared. The call's files are kept in {folder}", stacklevel=2
            )
        elif not has_nan(result):
            shutil.rmtree(folder, ignore_errors=True)
        return result

    def _prepared(self, values: Sequence[Array]) -> Path:
        """Return a new folder that holds the input files of a call."""
        with our_own(_FOLDER_REMEDY), ExitStack() as undo:
            folder = Path(tempfile.mkdtemp(prefix=f"{self.__name__}-", dir=self.folder))
            undo.callback(shutil.rmtree, folder, ignore_errors=True)
            for source in self.files:
                (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / source.name)
            self.templates.write(folder, dict(zip(self.templates.names, values, strict=True)))
            undo.pop_all()
        return folder

    def _exit_code(self, folder: Path) -> int:
        """Run the program, and make sure that the disk had room for what it wrote."""
        with ExitStack() as stack:
            with our_own(_FOLDER_REMEDY):
                out = stack.enter_context((folder / STDOUT).open("wb"))
                err = stack.enter_context((folder / STDERR).open("wb"))
            try:
                code = run_program(self.command, folder, out, err, self.timeout)
            except TimeoutError:
                _check_room(folder.parent)
                raise
        _check_room(folder.parent)
        return code

    def _run(self, folder: Path) -> Any:
        if code := self._exit_code(folder):
            printed = _ending(folder / STDERR) or _ending(folder / STDOUT)
            raise _failure(f"{self.__name__} ended with exit code {code}, after printing {printed!r}.", folder)
        try:
            result = self.read(folder)
            has_nan(result)
        except Exception as error:
            printed = f" The program printed {text!r}." if (text := _ending(folder / STDERR)) else ""
            raise _failure(f"read gave no numbers: {type(error).__name__}: {error}.{printed}", folder) from error
        return result


def has_nan(result: Any) -> bool:
    """Tell whether a result, or an entry of it that holds numbers, has NaN or a masked value."""
    if isinstance(result, Mapping):
        return any(as_array(x).dtype.kind in "biuf" and has_nan(x) for x in result.values())
    return bool(np.isnan(with_nan(as_array(result))).any())


class External(Wrapped):
    """What ``external`` returns: call it with a tensor for each placeholder."""

    def __call__(self, *arguments: Any, **values: Any) -> Any:
        templates = self.op.function.function.templates  # type: ignore[attr-defined]
        if arguments:
            raise TypeError(f"Call a program with keywords, one for each placeholder: {', '.join(templates.names)}.")
        tensors = {name: as_tensor(x) for name, x in values.items()}
        templates.check({name: x.type.shape for name, x in tensors.items()})
        return super().__call__(*(tensors[name] for name in templates.names))


def external(
    command: Sequence[str | os.PathLike[str]],
    templates: Mapping[str, str | os.PathLike[str]],
    read: Callable[[Path], Any],
    *,
    files: Sequence[str | os.PathLike[str]] = (),
    folder: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Any:
    """Make a program usable on tensors, which are passed as keywords. Calls run side by side, one for each core.

    Each call has a new folder as its working directory, where ``stdout.txt`` and ``stderr.txt`` take what it prints. It
    fails if the exit code is not 0 or if ``read`` raises, and then its folder is kept. A fault of the machine, such as
    a full disk, stops the run whatever ``on_error`` says.

    Parameters
    ----------
    command
        The program and its arguments, as a list. No shell is used, and nothing in it is replaced.
    templates
        From the name of each input file to its text, or to the ``Path`` of a file of at most 100 MB. ``$name`` and
        ``${name}`` stand for a value with all its digits, ``${name[2]}`` for one element, and ``$$`` for a dollar sign.
    read
        A function from the call's folder to its result.
    files
        Files and folders to copy into each call's folder as they are.
    folder
        Where to make the calls' folders. By default, the system's place for temporary files.
    **options
        Those of ``blackbox``, but for ``batched``. ``gradient`` gets the values in the alphabetical order of their
        names.

    Examples
    --------
    >>> import sys
    >>> solver = pmr.external(
    ...     [sys.executable, "-c", "print(float(open('in.txt').read()) ** 2 / 100)"],
    ...     templates={"in.txt": "$load"},
    ...     read=lambda folder: float((folder / "stdout.txt").read_text()),
    ... )
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(solver(load=load) > 3.24, max_calls=20, random_seed=1)
    >>> print(f"{pmr.estimate(idata).probability:.0e}")
    3e-05
    """
    if options.pop("batched", False):
        raise ValueError("A program answers one call at a time. Leave batched= out.")
    handling = checked_handling(
        options.pop("store", None), options.pop("timeout", None), options.pop("on_error", "raise")
    )
    if unknown := [name for name in options if name not in ("monotone", "cache", "shape", "outputs", "gradient")]:
        raise TypeError(f"external has no option {unknown[0]!r}. See blackbox for those that it takes.")
    call = ProgramCall(command, templates, read, files, folder, handling.timeout)
    op = wrapped(call, handling, keywords=call.templates.names, **options)
    call.fits = op.function.fits
    return External(op)
