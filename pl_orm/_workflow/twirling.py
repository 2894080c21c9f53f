"""Pauli gates around a suffix's two-qubit gates, which turn any error of those into Pauli errors.

With P after a gate G and G P G before it, the ideal circuit is unchanged. A term of the gate's
error that turns the word A into B gets a sign if P anticommutes with AB, so a random P cancels it
on average. The four twirls of a circuit give each gate II, YI, IY and YY, times random Z's. That
cancels at first order, and not only on average, every term in which AB holds an X or a Z: those of
amplitude damping and of coherent ZZ, ZX and XX errors.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pl_orm._core.gates import Gate

TWIRLS = 4
_NAMES = {(1, 0): "X", (1, 1): "Y", (0, 1): "Z"}


def can_twirl(gates: Sequence[Gate]) -> bool:
    """Whether it is a Clifford circuit with a two-qubit gate."""
    is_clifford = all(gate.matrix is None and gate.condition is None for gate in gates)
    return is_clifford and any(len(gate.wires) == 2 for gate in gates)


def twirled(gates: Sequence[Gate], count: int, rng: np.random.Generator) -> list[list[Gate]]:
    """Up to `TWIRLS` circuits with the same unitary, in each of which every P is uniform."""
    ys = rng.permuted(np.tile(np.arange(TWIRLS), (len(gates), 1)), axis=1).T.tolist()
    zs = rng.integers(TWIRLS, size=len(gates)).tolist()
    return [
        [
            part
            for gate, y, z in zip(gates, row, zs, strict=True)
            for part in (
                _dressed(gate.name, gate.wires, y, y ^ z) if len(gate.wires) == 2 else (gate,)
            )
        ]
        for row in ys[:count]
    ]


@cache
def _dressed(name: str, wires: tuple[int, ...], x: int, z: int) -> tuple[Gate, ...]:
    """The gate with the Pauli word of the masks ``x`` and ``z`` after it, and its image before."""
    (xa, xb), (za, zb) = divmod(x, 2), divmod(z, 2)
    images = {"CZ": ((xa, za ^ xb), (xb, zb ^ xa)), "CNOT": ((xa, za ^ zb), (xa ^ xb, zb))}
    before, after = (
        [Gate(_NAMES[bits], (w,)) for w, bits in zip(wires, word, strict=True) if any(bits)]
        for word in (images[name], ((xa, za), (xb, zb)))
    )
    return *before, Gate(name, wires), *after
