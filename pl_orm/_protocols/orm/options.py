"""ORM's options, and their stored form."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pl_orm._core.checks import check_choice, check_fraction
from pl_orm._core.fields import Json, Node, Reader, Writer
from pl_orm._protocols.base import Protocol

MAX_REFERENCE_WIRES = 14
_CHOICES = "allocation", "decomposition", "blocks"


@dataclass(frozen=True, kw_only=True, repr=False)
class OrmOptions(Protocol):
    """See `ORM`."""

    allocation: str = "weights"
    decomposition: str = "spectral"
    precision: float | None = None
    rebalance: bool = False
    blocks: str = "shared"
    reference: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("allocation", self.allocation, ("weights", "adaptive", "importance"))
        check_choice("decomposition", self.decomposition, ("spectral", "binary"))
        check_choice("rebalance", self.rebalance, (False, True))
        check_choice("blocks", self.blocks, ("shared", "measured", "controlled"))
        if self.decomposition == "binary":
            check_fraction("The precision of the binary decomposition", self.precision)
        elif self.precision is not None:
            raise ValueError("precision applies only with decomposition='binary'.")
        if self.reference is not None:
            object.__setattr__(self, "reference", _state_vector(self.reference))

    def _write(self, writer: Writer) -> Json:
        if self.reference is not None:
            writer.amplitudes(self.reference)
        return {name: getattr(self, name) for name in _CHOICES} | {
            "precision": self.precision and float(self.precision),
            "rebalance": self.rebalance,
            "has_reference": self.reference is not None,
        }

    @classmethod
    def _read(cls, node: Node, reader: Reader, num_wires: int, **options: Any) -> Self:
        options |= {name: node.text(name) for name in _CHOICES}
        options["precision"] = node.number("precision", 0, 1) if node.has("precision") else None
        reference = reader.amplitudes(1 << num_wires) if node.flag("has_reference") else None
        protocol = cls(**options, rebalance=node.flag("rebalance"), reference=reference)
        if reference is not None:  # Normalising it again would change its last digits.
            object.__setattr__(protocol, "reference", tuple(reference.tolist()))
        return protocol


def _state_vector(reference: Any) -> tuple[complex, ...]:
    vector = np.asarray(reference, dtype=complex)
    is_state = vector.ndim == 1 and len(vector).bit_count() == 1
    if not (is_state and abs(np.linalg.norm(vector) - 1) < 1e-5):
        raise ValueError("reference must be a normalised state vector of length 2**n.")
    if len(vector) > 1 << MAX_REFERENCE_WIRES:
        raise ValueError(f"reference may span at most {MAX_REFERENCE_WIRES} wires. Leave it out.")
    return tuple((vector / np.linalg.norm(vector)).tolist())
