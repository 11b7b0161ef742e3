"""Run several events of one model, with one compilation, one posterior and one progress bar."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_rare import arguments, compat
from pymc_rare.engine.budget import Request
from pymc_rare.methods.routes import SharedPosterior
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.compiler import CompiledModel, Question
from pymc_rare.model.events.limit_state import find_tensor
from pymc_rare.model.graph.basic import kind
from pymc_rare.results.diagnostics import ReliabilityWarning
from pymc_rare.results.labels import plain_labels
from pymc_rare.runtime.progress import counted
from pymc_rare.sampling import sample_rare, solve

#: A posterior sample that events share gets this many draws for each, up to a limit. That spares most their own.
DRAWS_PER_EVENT, MOST_SHARED_DRAWS = 200, 25_000
#: The default of ``draws``. None are returned, so it only sets the least effort, and the target cov does the rest.
DRAWS = 1000

NOT_RUN = "The run was interrupted before it came to this estimate, so it is NaN. Run it again, and let it finish."
NO_DRAWS = "{} returns no draws, so var_names has no effect. For draws given failure, call sample_rare."

T = TypeVar("T")
R = TypeVar("R")


class Several:
    """Some tensors of a model, and the options of ``sample_rare`` under which their elements are run."""

    def __init__(self, caller: str, tensors: Sequence[Any], options: Mapping[str, Any], solves: bool = True) -> None:
        parameters = inspect.signature(sample_rare).parameters.values()
        given = {x.name: x.default for x in parameters if x.kind is x.KEYWORD_ONLY}
        if unknown := [name for name in options if name not in given]:
            raise TypeError(
                f"{caller} has no option {unknown[0]!r}. It takes those of sample_rare: {', '.join(given)}."
            )
        given |= {"draws": DRAWS, **options}
        self.model = model = arguments.find_model(given["model"])
        if given["var_names"] is not None:
            arguments.reported_variables(model, given["var_names"])
            warnings.warn(NO_DRAWS.format(caller), UserWarning, stacklevel=3)
        self._given = [model[find_tensor(model, x)[1]] if isinstance(x, str) else x for x in tensors]
        events = [find_tensor(model, x)[0] for x in self._given]
        self.algorithm = arguments.find_algorithm(model, given["method"], given["step"])
        self.request = arguments.make_request(given["target_cov"], given["max_calls"], given["draws"], given["chains"])
        self.runtime = arguments.make_runtime(
            given["cores"], given["executor"], given["checkpoint"], given["progressbar"]
        )
        self._seed, self.interrupted = given["random_seed"], False
        self._generators: list[list[np.random.Generator]] = []  #: Those of each run, by its number.
        [self._rng] = arguments.generators(self._seed, 1)
        self._question = Question(model, events[0], (), given["posterior"], given["compile_kwargs"], solves=solves)
        self.compiled = CompiledModel(self._question, events, self.algorithm.follows_score)
        count = sum(int(np.prod(self.compiled.shape(i))) for i in range(len(events)))
        self._shared = SharedPosterior(min(DRAWS_PER_EVENT * count, MOST_SHARED_DRAWS))

    @property
    def is_over_draws(self) -> bool:
        """Whether the runs so far went over a sample of the posterior."""
        return self._shared.sample is not None

    def each(self, answer: Callable[[T], R], cases: Sequence[T], heading: str) -> list[R]:
        """Answer the cases under a progress bar, until all are done or the user interrupts one."""
        return until_interrupted(answer, cases, heading, self.runtime.progressbar, lambda: self.interrupted)

    def file(self, number: int) -> Path | None:
        """Return the checkpoint of one run."""
        path = self.runtime.checkpoint and Path(self.runtime.checkpoint).expanduser()
        return path and path.with_stem(f"{path.stem}-{number}")

    def run(
        self,
        event: Variable,
        problem: CompiledProblem,
        request: Request | None = None,
        number: int | None = None,
        purpose: Any = None,
    ) -> compat.Result:
        """Estimate one problem. The run's number, by default the next, decides its file and its random numbers."""
        request, number = request or self.request, len(self._generators) if number is None else number
        while len(self._generators) <= number:
            self._generators.append(arguments.generators(self._rng, request.chains + 1))
        runtime = replace(self.runtime, progressbar=False, checkpoint=self.file(number), purpose=purpose)
        question, generators = replace(self._question, event=event), deepcopy(self._generators[number])
        study, result = solve(
            question, problem, self.algorithm, request, runtime, generators, self._seed is not None, self._shared
        )
        self.interrupted = study.interrupted
        self._shared.learn(study)
        return result

    def axes(self, position: int, taken: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
        """Return the dims of a tensor and their labels. An expression has those of the named variables in it."""
        shape, tensor = self.compiled.shape(position), self._given[position]
        given = list(getattr(tensor.type, "dims", None) or self._dims(tensor))
        names = [str(name) if name and given.count(name) == 1 else f"dim_{i}" for i, name in enumerate(given)]
        if clash := set(names) & set(taken):
            raise ValueError(f"The result needs the name {clash.pop()!r} for itself. Rename that dim.")
        labels = (self.model.coords.get(name) for name in names)
        return names, {
            name: np.arange(length) if own is None or len(own) != length else plain_labels(own)
            for name, own, length in zip(names, labels, shape, strict=True)
        }

    def _dims(self, tensor: Variable) -> list[str | None]:
        found: dict[Variable, list[str | None]] = {}

        def dims(x: Variable) -> list[str | None]:
            named = getattr(x.tag, "dims", None) or self.model.named_vars_to_dims.get(x.name)
            if named and len(named) == x.ndim:
                return list(named)
            if kind(x) == "DimShuffle":
                return [None if i == "x" else found[x.owner.inputs[0]][i] for i in x.owner.op.new_order]
            passes_on = x.owner and (hasattr(x.owner.op, "scalar_op") or kind(x) == "ViewOp")
            operands = [found[y] for y in x.owner.inputs] if passes_on else []
            return [next((own[axis] for own in operands if own[axis]), None) for axis in range(x.ndim)]

        for x in _in_order(tensor):
            found[x] = dims(x) if hasattr(x.type, "shape") else []
        return found[tensor]


def _in_order(tensor: Variable) -> Iterator[Variable]:
    """Yield a graph's variables, each after its operands."""
    yield from (x for x in ancestors([tensor]) if x.owner is None)
    yield from (out for node in toposort([tensor]) for out in node.outputs)


def until_interrupted(
    answer: Callable[[T], R],
    cases: Sequence[T],
    heading: str,
    progressbar: bool,
    has_stopped: Callable[[], bool] = bool,
) -> list[R]:
    """Return the answers up to Ctrl-C, whether that stops a run or comes between two, as while compiling."""
    found = []
    with suppress(KeyboardInterrupt):
        for case in counted(cases, heading, progressbar):
            found.append(answer(case))
            if has_stopped():
                break
    return found


def warn_of(findings: Sequence[str], label: Callable[[int], str], stacklevel: int = 3) -> None:
    """Give one warning for all the estimates that have findings."""
    if flagged := [i for i, found in enumerate(findings) if found]:
        first = findings[flagged[0]].splitlines()[0]
        message = f"{len(flagged)} of {len(findings)} estimates have findings. At {label(flagged[0])}: {first}"
        warnings.warn(message, ReliabilityWarning, stacklevel=stacklevel)
