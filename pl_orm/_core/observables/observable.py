"""An observable as a real combination of the identity and distinct components."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator
from scipy import sparse

from pl_orm._core.observables.components import Component, Key, Matrix, Word, word_masks
from pl_orm._core.observables.parsing import not_hermitian, terms_of
from pl_orm._core.tracing import interface_of, is_abstract, is_traced, to_numpy
from pl_orm._core.walsh import pauli_spectrum


@dataclass(frozen=True, eq=False)
class Observable:
    """``coefficients[0] * I + sum(coefficients[1:] * components)``.

    The coefficients stay in their autodiff framework; ``weights`` holds their plain values,
    which are NaN under ``jax.jit``.
    """

    components: tuple[Component, ...] = ()
    coefficients: tuple[Any, ...] = (1.0,)
    weights: NDArray[np.float64] = field(init=False)
    trainable: NDArray[np.bool_] = field(init=False)

    def __post_init__(self) -> None:
        # Read now: later an optimiser may have changed them, or their tracer may have ended.
        weights = [np.nan if is_abstract(c) else float(to_numpy(c)) for c in self.coefficients]
        object.__setattr__(self, "weights", np.array(weights))
        object.__setattr__(self, "trainable", np.array(list(map(is_traced, self.coefficients))))

    @classmethod
    @qml.QueuingManager.stop_recording()
    def parse(cls, op: Operator) -> "Observable":
        """Sum repeated terms, drop those that are zero for good, and check what is left."""
        if not isinstance(op, Operator):
            raise TypeError(
                f"The observable must be a PennyLane operator, not {type(op).__name__}. Use, for "
                "example, qml.Z(0), a qml.Hamiltonian or qml.Hermitian(matrix, wires)."
            )
        components: dict[Key | None, Component | None] = {None: None}
        sums: dict[Key | None, Any] = {None: 0.0}
        for coefficient, component in terms_of(op):
            key = component.key if component else None
            components.setdefault(key, component)
            sums[key] = sums[key] + coefficient if key in sums else coefficient
        values = {key: complex(to_numpy(c)) for key, c in sums.items() if not is_abstract(c)}
        _check_real(np.array(list(values.values()), dtype=complex))
        kept = [key for key in sums if key is None or is_traced(sums[key]) or values[key] != 0]
        return cls(
            tuple(component for key in kept if (component := components[key])),
            tuple(_real(sums[key]) for key in kept),
        )

    def stacked(self) -> Any:
        """The coefficients as one differentiable vector."""
        coefficients = self.coefficients
        if (interface := interface_of(*coefficients)) == "numpy":
            return self.weights
        tensors = [c if is_traced(c) else qml.math.asarray(c, like=interface) for c in coefficients]
        return qml.math.stack([qml.math.cast(each, float) for each in tensors])

    def matrix(self, weights: NDArray[np.float64], system: Sequence[Hashable]) -> Any:
        """The combination with other weights, as a matrix that is sparse where that pays."""
        dimension = 1 << len(system)
        index = np.arange(dimension)
        bands = {0: np.full(dimension, weights[0], dtype=complex)}
        others = []
        for weight, component in zip(weights[1:], self.components, strict=True):
            if isinstance(component, Word):
                columns, values = component.rows(system)
                bands[columns[0]] = bands.get(columns[0], 0) + weight * values
            else:
                others.append((weight, component))
        positions = np.tile(index, len(bands)), np.concatenate([index ^ x for x in bands])
        matrix = sparse.csr_array((np.concatenate(list(bands.values())), positions))
        matrix.eliminate_zeros()
        if not others and matrix.nnz < dimension**2 / 32:
            return matrix
        matrix = matrix.toarray()
        for weight, component in others:
            matrix += weight * component.apply(np.eye(dimension, dtype=complex), system)
        return matrix

    def apply(self, weights: NDArray[np.float64], tensor: Any, system: Sequence[Hashable]) -> Any:
        """Multiply complex columns by the combination with other weights, with no matrix."""
        pairs = zip(weights[1:], self.components, strict=True)
        return sum((w * each.apply(tensor, system) for w, each in pairs), weights[0] * tensor)

    def traces(self, matrix: NDArray[np.complex128], system: Sequence[Hashable]) -> NDArray[Any]:
        """Tr(M) and each Tr(C M), for a Hermitian matrix M on ``system``."""
        has_words = any(isinstance(component, Word) for component in self.components)
        spectrum = pauli_spectrum(matrix) if has_words else np.empty((0, 0))
        traces = [np.trace(matrix).real]
        for component in self.components:
            if isinstance(component, Word):
                traces.append(spectrum[word_masks(component.spelled(system))])
            else:
                traces.append(np.trace(component.apply(matrix, system)).real)
        return np.array(traces)

    @cached_property
    def norms(self) -> NDArray[np.float64]:
        """The largest eigenvalue in size, of the identity and each component."""
        spectra = (c.factors[0] if isinstance(c, Matrix) else [1.0] for c in self.components)
        return np.array([1.0, *(np.abs(each).max(initial=0) for each in spectra)])

    @cached_property
    def normalised_traces(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Tr(C)/d and Tr(C²)/d, for the identity and each component."""
        moments = [(1.0, 1.0)]
        for component in self.components:
            if isinstance(component, Word):
                moments.append((0.0, 1.0))
            elif isinstance(component, Matrix):
                data = component.data
                trace = np.trace(data).real if data.ndim == 2 else 1.0
                moments.append((trace / len(data), np.vdot(data, data).real / len(data)))
            else:
                moments.append((0.5 ** len(component.generators),) * 2)
        first, second = np.array(moments).T
        return first, second


def as_dense(matrix: Any) -> NDArray[np.complex128]:
    """The result of `Observable.matrix` as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _real(value: Any) -> Any:
    if interface_of(value) == "numpy":
        return float(np.real(value))
    return qml.math.real(value) if "complex" in qml.math.get_dtype_name(value) else value


def _check_real(values: NDArray[np.complex128]) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            "The observable has a NaN or infinite coefficient. Give finite numbers, and if an "
            "optimiser made this one, lower its learning rate."
        )
    if len(values) and np.abs(values.imag).max() > 1e-7 * np.abs(values).max():
        raise not_hermitian(f"a term has the coefficient {values[np.abs(values.imag).argmax()]}")
