"""The three protocols, as users configure them."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pl_orm._checks import check_choice, check_count, check_fraction
from pl_orm._ensembles import Ensemble

MAX_REFERENCE_WIRES = 14


@dataclass(frozen=True, kw_only=True, repr=False)
class Protocol:
    """The options that every protocol has."""

    ensemble: str | Ensemble | None = None
    num_unitaries: int | None = None
    num_repetitions: int = 1

    def __post_init__(self) -> None:
        if self.ensemble is not None and not isinstance(self.ensemble, Ensemble):
            Ensemble(self.ensemble)
        check_count("num_unitaries", self.num_unitaries)
        check_count("num_repetitions", self.num_repetitions or 0)

    @property
    def _ensemble(self) -> Ensemble:
        if isinstance(self.ensemble, Ensemble):
            return self.ensemble
        return Ensemble(self.ensemble or "clifford")

    def __repr__(self) -> str:
        options = [
            f"{option.name}={value!r}" if option.repr else f"{option.name}=..."
            for option in fields(self)
            if (value := getattr(self, option.name)) is not None
            and (not option.repr or value != option.default)
        ]
        return f"{type(self).__name__}({', '.join(options)})"


@dataclass(frozen=True, kw_only=True, repr=False)
class ORM(Protocol):
    """Observable-driven randomized measurement: block-diagonal circuits, pairs within a setting.

    It needs about √d shots for each term and no object of size d = 2ⁿ, so it suits few terms on
    many wires.

    Args:
        ensemble: A name or an `Ensemble`. By default the one with the least predicted error.
        num_unitaries: Settings for each dichotomic component, and for the purity. A finite design
            gives at most all of its own. By default it is chosen with the budget.
        num_repetitions: Independent repetitions, whose median is the result.
        allocation: How terms share the budget. ``"weights"`` goes by their coefficients.
            ``"adaptive"`` also uses what the QNode's previous call measured. ``"importance"`` is
            the paper's sampling of terms by their squared coefficients.
        decomposition: How a matrix becomes dichotomic components: ``"spectral"`` is exact, and
            ``"binary"`` is the paper's expansion, cut off at ``precision``.
        precision: For ``"binary"``: the wanted error, as a share of the matrix's norm. The cut-off
            biases the result by at most half of it.
        rebalance: Replace a component with an eigenspace of at most a quarter of the dimension by
            three balanced ones.
        blocks: For Pauli words. ``"shared"`` applies one unitary to both eigenspaces. The paper's
            independent pair is chosen by a mid-circuit measurement with ``"measured"``, and by
            controlled gates with ``"controlled"``.
        reference: A state vector close to the measured state, on the system's wires in sorted
            order. It serves as a control variate for randomly drawn settings, and cannot bias the
            result.

    >>> ORM(ensemble="mub")
    ORM(ensemble='mub')
    """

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


@dataclass(frozen=True, kw_only=True, repr=False)
class BRM(Protocol):
    """Braiding randomized measurement: one global 3-design serves many low-rank observables.

    Args:
        ensemble: ``"clifford"`` (the default), ``"haar"`` or a custom global 3-design.
        num_unitaries: The number of settings. By default it is chosen with the budget.
        num_repetitions: Independent repetitions, whose median is the result.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        ensemble = self._ensemble
        if ensemble._order < 3 or ensemble.name in ("local", "shallow") or ensemble.block_size:
            raise ValueError(
                f"BRM needs a global 3-design, and {self.ensemble!r} is not one, so the result "
                "would be biased. Use ensemble='clifford' or 'haar'."
            )


@dataclass(frozen=True, kw_only=True, repr=False)
class Shadow(Protocol):
    """Pooled shadows: settings that ignore the observable, and pairs of shots across all of them.

    It has the least error on up to about 10 wires, and near an eigenstate its error falls as
    1/shots. It needs memory of 4ⁿ, and works on at most 12 wires.

    Args:
        ensemble: A name or an `Ensemble`. By default the one with the least predicted error.
        num_unitaries: The number of settings. By default a finite design is used whole if the
            budget allows, and it never gives more than all of its own.
        num_repetitions: Independent repetitions, whose median is the result.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("Shadow's num_unitaries", self.num_unitaries, minimum=2)


def _state_vector(reference: Any) -> tuple[complex, ...]:
    vector = np.asarray(reference, dtype=complex)
    is_state = vector.ndim == 1 and len(vector).bit_count() == 1
    if not (is_state and abs(np.linalg.norm(vector) - 1) < 1e-5):
        raise ValueError("reference must be a normalised state vector of length 2**n.")
    if len(vector) > 1 << MAX_REFERENCE_WIRES:
        raise ValueError(f"reference may span at most {MAX_REFERENCE_WIRES} wires. Leave it out.")
    return tuple((vector / np.linalg.norm(vector)).tolist())
