"""Rewrite a random graph as a deterministic one in standard normals."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_rare.model.distributions import univariate
from pymc_rare.model.distributions.law import Law
from pymc_rare.model.distributions.multivariate import MULTIVARIATE, Shape
from pymc_rare.model.graph.basic import (
    constant,
    folded,
    is_constant,
    is_same,
    operations,
    rebuilt,
    rewritten,
    shape_of,
    substitute,
)
from pymc_rare.model.graph.ops import Cacheable
from pymc_rare.model.lowering.densities import inverted_law
from pymc_rare.model.lowering.noise import Block, RandomShape
from pymc_rare.model.lowering.scans import lower_scan
from pymc_rare.model.numeric.library import op_name


class NoTransport(NotImplementedError):
    """A distribution has no map from standard normals. The message is its name."""

    def __init__(self, op: Op, prefix: str = "") -> None:
        super().__init__(prefix + getattr(op, "_print_name", [type(op).__name__])[0])


def _without_noise(expression: Variable) -> Variable:
    lowering = Lowering(inverts=False)
    translated = lowering(expression)
    if lowering.blocks:
        raise ValueError("The density is itself random.")
    return translated


def is_random(outputs: Sequence[Variable]) -> bool:
    return any(isinstance(op, RandomVariable) or type(op).__name__ == "XRV" for op in operations(outputs))


def _has_dims(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


class Lowering:
    """Translates expressions of one model, and remembers them so that they share their variables."""

    def __init__(self, inverts: bool = True) -> None:
        self.inverts = inverts  #: Whether a distribution that has no rule may be inverted numerically.
        #: The transform that confines the variable that is being translated, until its inversion has taken that in.
        self.confining: dict[Op, Any] = {}
        self.memo: dict[Variable, Variable] = {}
        self.blocks: list[Block] = []
        self.owner = ""
        self._boxes = 0
        self._uses: dict[Op, list[Apply]] = {}

    def __call__(self, variable: Variable) -> Variable:
        return self.lower([variable], self.memo)[0]

    def lower(self, outputs: Sequence[Variable], memo: dict[Variable, Variable]) -> list[Variable]:
        """Translate outputs, given the translations of some of their ancestors."""
        for node in list(toposort(outputs, blockers=memo)):
            new = self._node(node, [self._known(x, memo) for x in node.inputs])
            for old, variable in zip(node.outputs, new, strict=True):
                memo.setdefault(old, variable)
        return [self._known(out, memo) for out in outputs]

    def normals(self, shape: Shape) -> Variable:
        self.blocks.append(Block(pt.tensor("u", dtype="float64", shape=shape), self.owner))
        return self.blocks[-1].normals

    def _known(self, variable: Variable, memo: dict[Variable, Variable]) -> Variable:
        if variable not in memo:
            new = variable
            if isinstance(variable, SharedVariable | Constant) and hasattr(variable.type, "shape"):
                value = variable.data if isinstance(variable, Constant) else variable.get_value()
                new = pt.constant(value) if _has_dims(variable) else constant(value, variable)
            memo[variable] = new
        return memo[variable]

    def _node(self, node: Apply, inputs: list[Variable]) -> list[Variable]:
        op, name = node.op, type(node.op).__name__
        if type(op).__module__.startswith("pytensor.xtensor") or any(map(_has_dims, node.outputs)):
            return self._without_dims(node, inputs)
        if univariate.has_law(op) or name == "TruncatedRV" or isinstance(op, RandomVariable):
            value = self._draw(node, inputs)
            value = value.astype(node.default_output().type.dtype)
            # A random generator has no part in the result; any stand-in for the next one will do.
            return [out.type() if isinstance(out.type, RandomType) else value for out in node.outputs]
        if isinstance(op, OpFromGraph):
            return self.lower(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if isinstance(op, Scan):
            return lower_scan(self, node, inputs)
        if name == "CheckParameterValue" and op.can_be_replaced_by_ninf:
            return [folded(pt.where(reduce(pt.and_, inputs[1:]), inputs[0], -np.inf))]
        if name == "MinibatchRandomVariable":
            raise NotImplementedError("Minibatches and total_size are not supported. Observe the whole data set.")
        if any(isinstance(out.type, RandomType) for out in node.outputs):
            return [out.type() for out in node.outputs]
        if isinstance(op, Cacheable):
            return self._use(op, inputs).outputs
        if op_name(op) == "CumOp" and inputs[0].type.dtype[0] in "biu":
            # PyTensor declares the input's type, but counts in 64 bits, as NumPy does.
            inputs = [folded(inputs[0].astype("uint64" if inputs[0].type.dtype == "uint64" else "int64"))]
        if op_name(op) == "MakeVector" and any(x.type.dtype != op.dtype for x in inputs):
            return [folded(pt.stack(inputs))]
        return rebuilt(node, inputs)

    def _use(self, op: Any, inputs: list[Variable]) -> Apply:
        """Return the node that calls a black box on these inputs. A call that is written twice is made once."""
        self._boxes += 1  # Checkpoints hold caches under these numbers, so a repeated call takes one too.
        for known in (uses := self._uses.setdefault(op, [])):
            if len(known.inputs) == len(inputs) and all(map(is_same, known.inputs, inputs)):
                return known
        uses.append(op.for_one_use(inputs, self._boxes).make_node(*inputs))
        return uses[-1]

    def _without_dims(self, node: Apply, inputs: list[Variable]) -> list[Variable]:
        """Translate a ``pymc.dims`` operation to plain tensors, whose axes follow the order of its dims."""
        from pytensor.xtensor.basic import tensor_from_xtensor, xtensor_from_tensor

        if isinstance(node.op, OpFromGraph):
            return self.lower(node.op.inner_outputs, dict(zip(node.op.inner_inputs, inputs, strict=True)))
        if type(node.op).__name__ in ("XTensorFromTensor", "TensorFromXTensor", "Rename", "ViewOp"):
            return [inputs[0]]
        if all(isinstance(out.type, RandomType) for out in node.outputs):
            return [out.type() for out in node.outputs]
        stand_ins = [x if is_constant(x) else x.type() for x in inputs]
        labelled = [
            xtensor_from_tensor(new, old.type.dims) if _has_dims(old) else new
            for new, old in zip(stand_ins, node.inputs, strict=True)
        ]
        outputs = [tensor_from_xtensor(o) if _has_dims(o) else o for o in node.op.make_node(*labelled).outputs]
        values = [out for out in outputs if not isinstance(out.type, RandomType)]
        plain = rewritten(values, "lower_xtensor")
        if any(type(op) is type(node.op) for op in operations(plain)):
            raise NotImplementedError(f"The pymc.dims operation {node.op} is not supported. Use `.values` first.")
        done = iter(self.lower(plain, dict(zip(stand_ins, inputs, strict=True))))
        return [out.type() if isinstance(out.type, RandomType) else next(done) for out in node.outputs]

    def _draw(self, node: Apply, inputs: list[Variable]) -> Variable:
        op, bounds = node.op, []
        discrete = node.default_output().type.dtype.startswith(("int", "uint", "bool"))
        if type(op).__name__ == "TruncatedRV":
            op, inputs, bounds = op.base_rv_op, inputs[:-2], inputs[-2:]
        name = univariate.library_name(op)
        is_known = univariate.has_law(op) or name in MULTIVARIATE
        is_univariate = isinstance(op, RandomVariable) and not op.ndim_supp and not any(op.ndims_params)
        if not (is_known or self.inverts and is_univariate and not discrete):
            raise NoTransport(op)
        view: Any = _Inputs(inputs)
        parameters, requested = list(op.dist_params(view)), op.size_param(view)
        label = f"'{self.owner}'" if self.owner else f"an unnamed {name.removesuffix('RV')} variable"
        if name in MULTIVARIATE:
            build, support = MULTIVARIATE[name]
            batch = self._batch(requested, parameters, op.ndims_params)
            return build(self.normals, (*batch, *support(*parameters)), *parameters)
        vectors = univariate.vector_parameters(op)
        batch = self._batch(requested, parameters, [0] * (len(parameters) - vectors) + [1] * vectors)
        if is_known:
            law, parameters = univariate.law_of(op, parameters, len(batch), discrete)
        else:
            law, parameters = self._inverted(op, parameters, batch), [folded(p.astype("float64")) for p in parameters]
        if bounds:
            if not law.increasing:
                raise NoTransport(op, "Truncated ")
            law, parameters = univariate.truncated(law, parameters, bounds, len(batch))
        return univariate.draw(law, parameters, self.normals(batch), label)

    def _inverted(self, op: Op, parameters: list[Variable], batch: Shape) -> Law:
        law = None
        with suppress(ValueError, TypeError, IndexError), np.errstate(all="ignore"):  # Such as from odd shapes.
            law = inverted_law(op, parameters, batch, self.confining.get(op), _without_noise)
        if law is None:
            raise NoTransport(op)
        self.confining.pop(op, None)
        return law

    def _batch(self, requested: Variable | None, parameters: list[Variable], cores: Sequence[int]) -> Shape:
        """Return the shape of the independent draws of a random Op."""
        if requested is None or not hasattr(requested.type, "shape"):
            shapes = [shape_of(p)[: p.ndim - core] for p, core in zip(parameters, cores, strict=True)]
            return np.broadcast_shapes(*shapes)
        if not is_constant(requested):
            lengths = [out for node in toposort([requested]) if op_name(node.op) == "Shape" for out in node.outputs]
            shapes_now = {s: constant(shape_of(s.owner.inputs[0]), s) for s in lengths}
            [requested] = substitute([requested], shapes_now)
        if not is_constant(requested):
            raise RandomShape(
                f"The shape of '{self.owner}' depends on a random variable. "
                "Give it the largest shape it can have and mask the rest with pt.where."
            )
        return tuple(int(length) for length in requested.data)


@dataclass
class _Inputs:
    """Stands in for a node where an Op only picks from its inputs."""

    inputs: list[Variable]
