"""Save a study after each stage, and resume it.

The file is a NumPy ``.npz`` archive: a JSON header, which holds the call's settings, digests of its model and the
study as ``codec`` writes it, and the arrays that the study refers to. Older formats pass through ``migrations``.
"""

import glob
import json
import os
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.basic import Variable

from pymc_rare.engine.continued import continued
from pymc_rare.engine.study import Chain, Study
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.graph.fingerprint import digest, portable_structure
from pymc_rare.problem.base import Problem
from pymc_rare.runtime.codec import Encoder, UnknownName, decode
from pymc_rare.runtime.migrations import CHECKPOINT_VERSION, upgraded
from pymc_rare.simulators.meter import CallLog, current_meter, metered
from pymc_rare.simulators.uses import Costs, repeated_calls

SEED = "the state made from random_seed"
#: How far a simulator's margin may differ from its saved one, as a share of the larger of two such margins.
SOLVER_NOISE = 1e-3


def _refusal(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} {reason}. It was left untouched: name another file, or delete it to start anew."
    )


def _unknown(path: Path, what: str) -> ValueError:
    """Refuse a file that is sound, and so must be kept."""
    return ValueError(
        f"The checkpoint {path} has {what}, which this release of pymc_rare does not know. It was probably saved by "
        "a newer one, and was left untouched: upgrade pymc_rare to resume it, or name another file."
    )


def read_checkpoint(path: Path) -> tuple[dict[str, Any], Study]:
    """Return a checkpoint's header and its study, in the present format."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if (version := header["version"]) not in range(1, CHECKPOINT_VERSION + 1):
                raise UnknownName(f"format version {version!r}")
            study = decode(upgraded(header["study"], version), dict(archive))
        if not isinstance(study, Study):
            raise TypeError("It holds no study.")
    except (PermissionError, MemoryError):  # These say nothing about the file's content.
        raise
    except UnknownName as error:
        raise _unknown(path, str(error)) from None
    except Exception as error:
        raise _refusal(path, f"is truncated, damaged or not a checkpoint ({type(error).__name__})") from error
    return header, study


def describe(model: pm.Model, event: Variable, problem: CompiledProblem, inverts: bool, solves: bool) -> dict[str, Any]:
    """Return what a checkpoint keeps to tell its model from others."""
    data = find_observations(model) | find_constants(model)
    arrays = [np.asarray(data[name], dtype=float) for name in sorted(data)]
    if problem.posterior_draws is not None and problem.posterior_draws.is_users:
        arrays += [problem.posterior_draws.upper.round(6), *problem.posterior_draws.fixed_values]
    return {
        "variables": [[block.owner, list(block.normals.type.shape)] for block in problem.columns.blocks],
        "data": digest([sorted(data), *arrays]),
        "graph": digest(portable_structure([event, *model.observed_RVs, *model.potentials])),
        "versions": [pm.__version__, pytensor.__version__, metadata.version("pymc_rare")],
        "inverts": inverts,
        "solves": solves,
    }


def made_with(path: str | os.PathLike[str], choice: str) -> bool:
    """Tell whether the run of this file "inverts" variables that have only a density, or "solves" its event exactly.

    The columns of its particles depend on both.
    """
    return bool(header_of(path).get("model", {choice: True}).get(choice))


def header_of(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a checkpoint's header. It is empty for a new file, and for one that resuming will refuse."""
    with suppress(Exception), Path(path).expanduser().open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(json.loads(archive["header"].tobytes()))
    return {}


class Checkpoint:
    """A file for one call.

    Parameters
    ----------
    settings
        The call's arguments, which a saved study must share.
    model
        Digests of the model by what they cover. ``graph`` is compared only under the same ``versions``.
    purpose
        Plain values that the header keeps for the caller.
    """

    def __init__(
        self, path: str | os.PathLike[str], settings: Mapping[str, Any], model: Mapping[str, Any], purpose: Any = None
    ) -> None:
        self.path = Path(path).expanduser().resolve()  # A simulator may change the working directory.
        self._failing = False
        self.header = json.loads(json.dumps({"version": CHECKPOINT_VERSION, "settings": settings, "model": model}))
        self.header |= {"purpose": purpose} if purpose else {}

    def resume(self, fresh: Study, problem: CompiledProblem) -> Study:
        """Return the saved study if there is one, and otherwise start the file with the fresh one.

        The saved count of real calls becomes the current meter's.
        """
        if not self.path.exists():
            self._note_likelihood(problem)
            self._write(fresh)
            return fresh
        header, study = read_checkpoint(self.path)
        asks_more = self._check_settings(header["settings"])
        theirs, ours = header["model"], self.header["model"]
        for part in ("variables", "data", *(["graph"] if theirs["versions"] == ours["versions"] else [])):
            if theirs[part] != ours[part]:
                raise _refusal(
                    self.path, f"was made with {'other data' if part == 'data' else 'another model or event'}"
                )
        with metered(replace(current_meter().for_worker(), is_probing=True)):
            self._probe(study, problem, header.get("log_weight", []))
        self.header["settings"][SEED] = header["settings"][SEED]
        # An older file has only the study's own count.
        earlier = CallLog(study.calls * Costs.of(problem).event)
        current_meter().log = decode(header["calls"], {}) if "calls" in header else earlier
        return continued(study, fresh, problem) if asks_more else study

    def _note_likelihood(self, problem: CompiledProblem) -> None:
        """Put the log likelihood at two fixed points in the header."""
        if len(problem.informed):
            points = 0.3 * np.sin(np.arange(2.0 * problem.dim)).reshape(2, -1)
            self.header["log_weight"] = problem.log_weight(points, {}).tolist()

    def _probe(self, study: Study, problem: CompiledProblem, log_weight: list[float]) -> None:
        """Refuse a changed simulator. No digest sees into one, so points that it has answered are put to it again."""
        chain = next((x for x in (*study.at_work.chains, study.at_work.pilot) if x.ledger.probe), None)
        if chain is None:  # The run stopped in its first stage, and only a store holds what it had learned.
            is_same = all(_close(*pair, True) for pair in repeated_calls(problem))
        else:
            is_same = _repeats(study.view(problem), chain)
        if not is_same:
            raise self._changed("limit state", problem)
        self._note_likelihood(problem)
        if not _close(self.header.get("log_weight", []), log_weight, problem.has_opaque_weight):
            raise self._changed("likelihood", problem)

    def _changed(self, part: str, problem: CompiledProblem) -> ValueError:
        refusal = _refusal(self.path, f"was made with another model: the {part} now gives other values")
        if any(function.handling.store for function in problem.functions):
            return ValueError(f"{refusal} If the simulator has changed, start a new store too.")
        return refusal

    def _check_settings(self, theirs: Mapping[str, Any]) -> bool:
        """Refuse a file of another call, unless this one only asks for more work. Return whether it does.

        Settings that did not exist when the file was saved are no difference.
        """
        ours, asks_more = self.header["settings"], False
        for name, saved in theirs.items():
            if name not in ours:
                raise _unknown(self.path, f"the setting {name!r}")
            given = ours[name]
            if isinstance(saved, dict):  # Those of the method, whose name has been compared by now.
                if unknown := [key for key in saved if key not in given]:
                    raise _unknown(self.path, f"the setting {unknown[0]!r} of its method")
                given = {key: given[key] for key in saved}
            if name == SEED and given not in (None, saved):
                raise _refusal(self.path, "was made with another random_seed; random_seed=None goes on with its own")
            if name == SEED or saved == given:
                continue
            if not _is_more(name, saved, given):
                raise _refusal(self.path, f"was made with other settings: {name} was {saved}, and is now {given}")
            asks_more = True
        return asks_more

    def save(self, study: Study) -> None:
        """Save if the disk allows. If not, the work in memory is worth more than stopping."""
        try:
            self._write(study)
            self._failing = False
        except OSError as error:
            if not self._failing:
                message = f"The checkpoint {self.path} could not be updated ({error}). Each stage will try again."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._failing = True

    def _write(self, study: Study) -> None:
        """Replace the file in one step, so that it is whole whenever the process dies."""
        encoder = Encoder()
        header = json.dumps(self.header | {"study": encoder(study), "calls": encoder(current_meter().log)}).encode()
        for leftover in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.part"):
            if leftover.name.rsplit(".", 2)[0] == f".{self.path.name}":  # Those of "run.2" also match for "run".
                leftover.unlink(missing_ok=True)
        with tempfile.NamedTemporaryFile(
            dir=self.path.parent, prefix=f".{self.path.name}.", suffix=".part", delete=False
        ) as file:
            np.savez(file, header=np.frombuffer(header, np.uint8), **encoder.arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, self.path)


def _is_more(name: str, saved: Any, given: Any) -> bool:
    """Tell whether a changed setting is a larger budget or a tighter target. Without a budget there is no limit."""
    if name == "max_calls":
        return saved is None or given is None or given > saved
    return name == "target_cov" and given is not None and (saved is None or given < saved)


def _close(new: Any, old: Any, is_solved: bool) -> bool:
    """Compare up to rounding or, for what a simulator has solved, up to its noise, whatever the units."""
    scale = np.abs(old)[np.abs(old) < 1e300].max(initial=0)
    tolerance = (SOLVER_NOISE if is_solved else 1e-9) * scale
    return np.shape(new) == np.shape(old) and np.allclose(new, old, rtol=1e-7, atol=tolerance, equal_nan=True)


def _repeats(problem: Problem, chain: Chain) -> bool:
    """Tell whether a chain's probes still have their margins, and their gaps in comparisons that do not set those."""
    assert chain.ledger.probe is not None
    (u, margin), results = chain.ledger.probe, chain.ledger.probe_results
    found = problem.given(chain.stratum).evaluate_margin(u, {})
    if not _close(found.margin, margin, problem.costly):
        return False
    if results is None or np.array_equal(found.kept, results, equal_nan=True):
        return True
    if found.kept.shape != results.shape:
        return False
    u = chain.stratum.imposed(u) if chain.stratum else u  # A state of a switch may drop the black box's comparison.
    now, then = (problem.gaps_from(u, kept).T for kept in (found.kept, results))
    return all(_close(*pair, True) for pair in zip(now, then, strict=True))


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
    path = Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"checkpoint must name a file in a folder that exists, not {path}.")
