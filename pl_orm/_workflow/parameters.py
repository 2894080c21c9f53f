"""Finding and replacing an operator's numbers, with those that its ``data`` leave out.

An exponent, the generator of an evolution and any hyperparameter may be trainable too.
"""

from collections.abc import Iterator
from functools import partial
from types import FunctionType
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import CompositeOp, Conditional, SymbolicOp
from pennylane.pytrees import PyTreeStructure
from scipy.sparse import issparse

from pl_orm._core.tracing import is_traced, to_numpy


def numbers_in(value: Any) -> Iterator[Any]:
    """The floating-point numbers and the tensors that an operator holds, at any depth."""
    if isinstance(value, Operator):
        if _is_arithmetic(value):
            yield from numbers_in(_flatten(value))
        elif value.hyperparameters:
            yield from numbers_in(vars(value))
        else:
            yield from value.data
    elif isinstance(value, PyTreeStructure):
        yield from numbers_in([value.metadata, value.children])
    elif type(value) in (list, tuple, dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from numbers_in(each)
    elif isinstance(value, float | complex) or (hasattr(value, "dtype") and not issparse(value)):
        yield value


def traced_in(op: Operator) -> list[Any]:
    """The distinct traced tensors of an operator, and those that a user's function in it holds."""
    numbers = list(numbers_in(op))
    holds_function = any(isinstance(h, FunctionType | partial) for h in op.hyperparameters.values())
    if holds_function and op.has_decomposition:
        with qml.QueuingManager.stop_recording():
            numbers += [each for piece in op.decomposition() for each in traced_in(piece)]
    return list({id(each): each for each in numbers if is_traced(each)}.values())


def hides_parameter(op: Operator) -> bool:
    """Whether a traced tensor is missing from ``op.data``."""
    return any(all(each is not value for value in op.data) for each in traced_in(op))


def substituted(value: Any, new: dict[int, Any]) -> Any:
    """A copy of an operator in which each tensor whose id is in ``new`` is replaced."""
    if isinstance(value, Operator):
        if _is_arithmetic(value):
            return qml.pytrees.unflatten(*substituted(_flatten(value), new))
        # Many templates cannot be built again from their own parameters, or come out changed.
        copied = object.__new__(type(value))
        vars(copied).update(substituted(vars(value), new))
        return copied
    if isinstance(value, PyTreeStructure):
        return PyTreeStructure(value.type_, *substituted((value.metadata, value.children), new))
    if type(value) is dict:
        return {key: substituted(each, new) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(substituted(each, new) for each in value)
    return new.get(id(value), value)


def detached(op: Operator) -> Operator:
    """A copy with NumPy numbers in place of the traced ones."""
    return substituted(op, {id(each): to_numpy(each)[()] for each in traced_in(op)})


def _is_arithmetic(op: Operator) -> bool:
    """Whether it caches what it derives from its numbers, so that only its constructor will do."""
    return isinstance(op, CompositeOp | SymbolicOp) and not isinstance(op, Conditional)


def _flatten(op: Operator) -> Any:
    return qml.pytrees.flatten(op, lambda each: each is not op and isinstance(each, Operator))
