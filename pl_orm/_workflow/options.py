"""The options of one `randomize`, and the state that it keeps from call to call."""

import os
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pl_orm._calibration import Readout
from pl_orm._checks import check_choice, check_count
from pl_orm._hardware import Checkpoint
from pl_orm._observables import Key
from pl_orm._protocols.options import Protocol


@dataclass(eq=False, repr=False)
class Randomization:
    """See `randomize` for the options. Copies of a QNode share one of these.

    Attributes:
        index: The number of the next evaluation, which picks its random stream.
        retry_index: Where the next call starts instead, after one that failed with a checkpoint.
        known: The distilled value of each term in the latest evaluation.
    """

    protocol: Any = "auto"
    seed: Any = None
    readout: Any = None
    gate_noise: str | None = None
    max_circuits: int | None = None
    max_entangling_gates: int | None = None
    entangling_error: float | None = None
    coupling_map: Any = None
    circuits_per_job: int | None = None
    shots_per_circuit: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    device: Any = None

    index: int = field(default=0, init=False)
    retry_index: int | None = field(default=None, init=False)
    known: dict[Key, float] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.protocol, Protocol) and not _is(self.protocol, "auto"):
            raise ValueError(
                f"Unknown protocol {self.protocol!r}. Use 'auto', or an object: pl_orm.ORM(), "
                "pl_orm.BRM() or pl_orm.Shadow()."
            )
        if isinstance(self.readout, str):
            check_choice("readout", self.readout, ("calibrate", None))
        elif self.readout is not None:
            Readout._given(self.readout, [0] if np.shape(self.readout) == (2, 2) else [])
        check_choice("gate_noise", self.gate_noise, ("calibrate", None))
        check_count("max_circuits", self.max_circuits)
        check_count("max_entangling_gates", self.max_entangling_gates, minimum=0)
        check_count("circuits_per_job", self.circuits_per_job)
        check_count("shots_per_circuit", self.shots_per_circuit)
        error = self.entangling_error
        if error is not None and not (isinstance(error, Real) and 0 <= error < 1):
            raise ValueError(f"entangling_error must be a number from 0 up to 1, not {error!r}.")
        if self.coupling_map is not None:
            self.coupling_map = list(self.coupling_map)
        try:
            self.entropy: list[int] = (
                np.random.default_rng(self.seed).integers(2**62, size=2).tolist()
            )
        except (TypeError, ValueError):
            raise ValueError(
                "seed must be None, a whole number from 0 up, or a NumPy Generator, not "
                f"{self.seed!r}."
            ) from None
        self.journal = None if self.checkpoint is None else Checkpoint(self.checkpoint)

    @property
    def fixed_protocol(self) -> Protocol | None:
        return self.protocol if isinstance(self.protocol, Protocol) else None

    @property
    def calibrates_readout(self) -> bool:
        return _is(self.readout, "calibrate")

    def take_index(self) -> int:
        self.index += 1
        return self.index - 1

    def __repr__(self) -> str:
        return f"protocol={self.protocol!r}"


def _is(value: Any, text: str) -> bool:
    return isinstance(value, str) and value == text
