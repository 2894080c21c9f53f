"""The device class: PennyLane's interface to the simulator."""

from collections.abc import Hashable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.transforms.core import CompilePipeline

from pl_orm._core.copies import Unseeded, fork_path
from pl_orm._simulator.jobs import stream
from pl_orm._simulator.limits import check_width
from pl_orm._simulator.preprocess import NAME, build_pipeline
from pl_orm._simulator.reference import simulate_alone
from pl_orm._simulator.submission import Submission


@simulator_tracking
@single_tape_support
class MixedSimulator(Device):
    """A density-matrix simulator for batches of circuits that differ only in their last gates.

    It takes the tapes that ``default.mixed`` takes and gives the same distributions, with
    independent shots for each tape, but simulates every shared beginning once.

    Args:
        wires: A number of wires or their labels, at most 14. By default, those of each circuit.
        shots: Deprecated by PennyLane; use ``qml.set_shots``.
        seed: Anything that ``numpy.random.default_rng`` takes, or ``"global"`` to draw a seed from
            NumPy's global generator. Two devices with one seed give the same results for the same
            sequence of batches, whatever their executors.
        executor: A ``concurrent.futures.Executor`` to spread distinct states over, such as
            ``client.get_executor()`` of a Dask client. The device never shuts it down.

    >>> @qml.qnode(qml.device("orm.mixed", wires=2, seed=7))
    ... def circuit():
    ...     qml.X(0)
    ...     qml.BitFlip(0.25, wires=0)
    ...     qml.CNOT([0, 1])
    ...     return qml.probs()
    >>> circuit().round(6)
    array([0.25, 0.  , 0.  , 0.75])
    """

    name = NAME

    def __init__(
        self,
        wires: int | Iterable[Hashable] | None = None,
        *,
        shots: Any = None,
        seed: Any = "global",
        executor: Executor | None = None,
    ) -> None:
        if isinstance(wires, int):
            check_width(wires)
        super().__init__(wires=wires, shots=shots)
        check_width(len(self.wires or ()))
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For a Dask client, pass client.get_executor()."
            )
        if is_global := isinstance(seed, str) and seed == "global":
            seed = np.random.randint(1 << 31, size=4)  # noqa: NPY002 - as PennyLane's devices do
            seed = [*seed, *fork_path()]  # Forked workers all inherit one global generator.
        try:
            self._rng = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{NAME} cannot use the seed {seed!r}. Pass a non-negative integer, a NumPy "
                'Generator or SeedSequence, None or "global".'
            ) from error
        self._unseeded = Unseeded(self._rng) if is_global or seed is None else None
        self._executor = executor

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        """Whether the device differentiates by itself: only by backpropagation, without shots."""
        method = "best" if execution_config is None else execution_config.gradient_method
        return method in ("backprop", "best") and (circuit is None or not circuit.shots)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Fill in the choices that ``config`` leaves open."""
        config = config or ExecutionConfig()
        if config.device_options:
            raise DeviceError(
                f"{NAME} has no device options, but got {list(config.device_options)}. "
                "Pass seed and executor to qml.device."
            )
        backprop = config.gradient_method in ("backprop", "best")
        return replace(
            config,
            gradient_method="backprop" if backprop else config.gradient_method,
            use_device_gradient=backprop,
            grad_on_execution=False,
        )

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> CompilePipeline:
        """Return the transforms that turn any supported tape into one that can be executed."""
        method = None if execution_config is None else execution_config.gradient_method
        return build_pipeline(self.wires, backprop=method == "backprop")

    def execute(
        self, circuits: QuantumScriptBatch, execution_config: ExecutionConfig | None = None
    ) -> tuple[Any, ...]:
        """Return one result for each preprocessed tape."""
        config = execution_config or ExecutionConfig()
        entropy = int.from_bytes(self._rng.bytes(16))
        interface = Interface(config.interface)
        if config.gradient_method == "backprop" and interface is not Interface.NUMPY:
            return tuple(
                simulate_alone(tape, rng=stream(entropy, position), interface=interface)
                for position, tape in enumerate(circuits)
            )
        with qml.QueuingManager.stop_recording():
            return Submission(circuits).run(entropy=entropy, executor=self._executor)
