"""Decompositions that keep the derivative.

A decomposition may pass a parameter through NumPy, or leave out a gate whose angle is zero, and the
gradient then silently loses a term. So the derivative of the pieces' parameters is compared with
finite differences. Those are classical and cost no shot. Where the two disagree the differences
take over, and where the decomposition is not smooth the operator is refused.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import autograd
import autoray
import numpy as np
import pennylane as qml
from pennylane.devices import default_mixed
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import Conditional, Controlled

from pl_orm._core.tracing import interface_of, is_abstract, is_traced, to_numpy
from pl_orm._workflow.boundary import Array, attach
from pl_orm._workflow.parameters import (
    detached,
    hides_parameter,
    numbers_in,
    substituted,
    traced_in,
)

# A central difference in double precision errs by about step² + 1e-16 / step. The tolerance leaves
# room for constants in single precision, and lies far below any shot noise.
_STEP = 1e-6
_TOLERANCE = 1e-4
_MOST_BEND = 1e-2  # between the slopes on the two sides; more is a jump or a kink


def _real_if_close(tensor: Any) -> Any:
    return tensor.real if np.isrealobj(np.real_if_close(to_numpy(tensor))) else tensor


# PennyLane calls this to decompose any evolution, but does not define it for torch.
autoray.register_function("torch", "real_if_close", _real_if_close)


def refusal(op: Operator, reason: str) -> ValueError:
    """The error for an operator whose gradient would be wrong."""
    return ValueError(
        f"{op.name} has a trainable parameter but {reason}, so its gradient cannot be estimated "
        "without bias. Detach that parameter, or build the operation from rotation gates. For the "
        "value alone, call the QNode under torch.no_grad(), or with plain numbers."
    )


def mend_queue() -> None:
    """Replace each recorded operator whose decomposition would lose a derivative by its pieces.

    This must precede all transforms, since they and the device decompose without a check.
    """
    queue = qml.QueuingManager.active_context()
    if queue is None:
        return
    items = list(queue.items())
    with qml.QueuingManager.stop_recording():
        mended = [_mended(item, is_first=not place) for place, (item, _) in enumerate(items)]
    if any(pieces is not None for pieces in mended):
        queue.clear()
        for (item, notes), pieces in zip(items, mended, strict=True):
            for each in [item] if pieces is None else pieces:
                queue.append(each, **notes)


@qml.QueuingManager.stop_recording()
def check_for_pennylane(operations: Sequence[Operator]) -> None:
    """Refuse what PennyLane's shift rules would lose: they know ``data`` and decompositions."""
    for place, op in enumerate(operations):
        if hides_parameter(op) or _mended(op, is_first=not place) is not None:
            raise ValueError(
                f"On a bare tape, PennyLane would lose the gradient of {op.name}. Apply randomize "
                "to a QNode, or build the operation from rotation gates."
            )


def _mended(op: Any, *, is_first: bool = False) -> list[Operator] | None:
    """What must stand in for ``op``, or ``None`` if it is sound at every depth."""
    if not isinstance(op, Operator) or not (tensors := traced_in(op)):
        return None
    is_native = is_first if isinstance(op, StatePrepBase) else default_mixed.stopping_condition(op)
    if not all(map(_has_numbers, tensors)) or op.pauli_rep is not None:
        return None
    # This loss is in the constructor, so no operator exists that could show it.
    if "BlockEncode" in op.name and interface_of(*tensors) == "torch":
        raise refusal(op, "PennyLane detaches its matrix from torch")
    if is_native or not has_decomposition(op):
        return None
    pieces, is_sound = _checked(op)
    try:
        inner = list(map(_mended, pieces))
    except ValueError as error:
        raise ValueError(f"In {op.name}: {error}") from error
    if is_sound and all(each is None for each in inner):
        return None
    pairs = zip(pieces, inner, strict=True)
    return [part for piece, parts in pairs for part in ([piece] if parts is None else parts)]


def _has_numbers(tensor: Any) -> bool:
    """Not under ``jax.jit`` or ``torch.func``, where a detour through NumPy fails aloud."""
    try:
        return not is_abstract(tensor) and to_numpy(tensor) is not None
    except RuntimeError:
        return False


def has_decomposition(op: Operator) -> bool:
    """Whether `decomposition` serves. PennyLane's own answer may fail on traced numbers."""
    return bool(detached(op.base if isinstance(op, Conditional) else op).has_decomposition)


def decomposition(op: Operator) -> list[Operator]:
    """The decomposition of an operator, with the true derivative in its parameters."""
    return _checked(op)[0] if traced_in(op) else _pieces(op)


def _pieces(op: Operator) -> list[Operator]:
    if isinstance(op, Conditional):
        return [Conditional(op.meas_val, piece) for piece in op.base.decomposition()]
    return list(op.decomposition())


class _Sample(NamedTuple):
    """A decomposition's gates, and all their numbers as one real vector."""

    gates: list[Any]
    numbers: Array


def _checked(op: Operator) -> tuple[list[Operator], bool]:
    """The pieces, and whether they are the operator's own."""
    tensors = traced_in(op)
    point = _joined(list(map(to_numpy, tensors)))
    # The i t of exp(i t H), which would not be unitary with a real part.
    exponents = [id(each) for each in tensors if _is_imaginary_number(to_numpy(each))]

    def decompose(vector: Any) -> list[Operator]:
        new = dict(zip(map(id, tensors), _split(vector, tensors), strict=True))
        new |= {key: 1j * qml.math.imag(new[key]) for key in exponents}
        return _pieces(substituted(op, new))

    try:
        if _keeps_derivative(decompose, point, interface_of(*tensors)):
            return _pieces(op), True
    except Exception:  # Whatever a framework raises, plain numbers may still serve.
        pass
    try:
        pieces = decompose(point)
        centre = _sample(pieces)
        columns = [
            _slope(centre, *(_sample(decompose(point + s * axis)) for s in (_STEP, -_STEP)))
            for axis in np.eye(len(point))
        ]
    except Exception as error:
        if isinstance(op, Controlled) and has_decomposition(op.base):
            controls = op.control_wires, op.control_values
            return [qml.ctrl(piece, *controls) for piece in decomposition(op.base)], False
        raise refusal(op, "its decomposition is not differentiable at this value") from error
    if any(map(traced_in, pieces)):
        raise refusal(op, "a function inside it holds that parameter")
    jacobian = np.transpose(columns)
    first_only = (
        f"pl_orm gives first derivatives only of a trainable {op.name}, as it differentiates its "
        "decomposition numerically. Build the operation from rotation gates to get any order in "
        "exact mode."
    )
    inputs, interface = [_joined(tensors)], interface_of(*tensors)
    numbers = attach(centre.numbers, inputs, lambda: jacobian, interface, refusal=first_only)
    mended, start = [], 0
    for piece in pieces:
        new = {}
        for value in numbers_in(piece):
            rows = slice(start, start := start + len(_joined([value])))
            if np.abs(jacobian[rows]).max(initial=0) > _STEP:
                new[id(value)] = _split(qml.math.stack(numbers[rows]), [value])[0]
        mended.append(substituted(piece, new) if new else piece)
    return mended, False


def _keeps_derivative(decompose: Callable[[Any], Any], point: Array, interface: str) -> bool:
    """Compare the framework's derivative with a difference, along one generic direction."""
    samples = []

    def weighted(vector: Any) -> Any:
        pieces = decompose(vector)
        samples.append(_sample(pieces))
        numbers = [each for piece in pieces for each in numbers_in(piece)]
        flags = [is_traced(each) for each in numbers for _ in _joined([to_numpy(each)])]
        traced = _joined([vector[:0], *filter(is_traced, numbers)])
        weights = _direction(len(flags))[np.array(flags, dtype=bool)]
        return qml.math.sum(traced * qml.math.convert_like(weights, traced))

    direction = _direction(len(point))
    slope = _gradient(weighted, point, interface) @ direction
    for step in _STEP, -_STEP:  # traced too, since a decomposition may ask whether it is
        _gradient(weighted, point + step * direction, interface)
    slopes = _slope(*samples)
    error = abs(slope - _direction(len(slopes)) @ slopes)
    return bool(error <= _TOLERANCE * (1 + np.linalg.norm(slopes)))


def _gradient(function: Callable[[Any], Any], point: Array, interface: str) -> Array:
    if interface == "torch":
        import torch

        vector = torch.tensor(point, requires_grad=True)
        return to_numpy(torch.autograd.grad(function(vector), vector)[0])
    if interface == "jax":
        import jax

        with jax.enable_x64():
            return to_numpy(jax.grad(function)(point))
    return np.asarray(autograd.grad(function)(qml.numpy.array(point)))


def _slope(centre: _Sample, above: _Sample, below: _Sample) -> Array:
    if not centre.gates == above.gates == below.gates:
        raise ArithmeticError("The gates change with the parameter.")
    right, left = (above.numbers - centre.numbers) / _STEP, (centre.numbers - below.numbers) / _STEP
    if not np.allclose(right, left, rtol=_MOST_BEND, atol=_MOST_BEND):
        raise ArithmeticError("The angles jump with the parameter.")
    return (right + left) / 2


def _sample(pieces: Sequence[Operator]) -> _Sample:
    numbers = [to_numpy(each) for piece in pieces for each in numbers_in(piece)]
    return _Sample([(piece.name, piece.wires) for piece in pieces], _joined([[], *numbers]))


def _direction(size: int) -> Array:
    """A fixed vector with no symmetry, along which errors do not cancel."""
    return np.random.default_rng(0).uniform(0.5, 1.5, size)


def _is_imaginary_number(array: Any) -> bool:
    return bool(np.iscomplexobj(array) and not array.ndim and not array.real)


def _is_complex(tensor: Any) -> bool:
    return bool(np.iscomplexobj(to_numpy(tensor)))


def _joined(tensors: Sequence[Any]) -> Any:
    """One real vector of all entries, in which a complex tensor has its real parts first."""
    parts = []
    for tensor in tensors:
        flat = qml.math.reshape(tensor if is_traced(tensor) else to_numpy(tensor), (-1,))
        parts += [qml.math.real(flat), qml.math.imag(flat)] if _is_complex(flat) else [flat]
    if any(map(is_traced, parts)):
        return qml.math.concatenate(parts)
    return np.concatenate(parts).astype(float)


def _split(vector: Any, like: Sequence[Any]) -> list[Any]:
    """Undo `_joined`."""
    tensors, start = [], 0
    for each in like:
        shape = to_numpy(each).shape
        size = int(np.prod(shape))
        part = vector[start : (start := start + size)]
        if _is_complex(each):
            part = part + 1j * vector[start : (start := start + size)]
        tensors.append(qml.math.reshape(part, shape) if shape else part[0])
    return tensors
