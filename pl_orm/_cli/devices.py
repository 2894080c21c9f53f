"""Finding a device by name, and opening one that can run the ansatz of ``pl-orm vqe``."""

import inspect
import warnings
from typing import Any

import pennylane as qml
from pennylane.exceptions import DeviceError

from pl_orm._cli.vqe_ansatz import Ansatz


def check_installed(name: str) -> None:
    """Refuse a name that neither PennyLane nor a plugin provides."""
    if name not in qml.plugin_devices:
        known = ", ".join(sorted(qml.plugin_devices))
        raise ValueError(f"Unknown device {name!r}. Install its plugin, or use one of {known}.")


def open_for_ansatz(name: str, ansatz: Ansatz, noise: float, seed: int | None) -> Any:
    """The device ``name`` with the ansatz's wires. No circuit runs."""
    check_installed(name)
    if name == "default.clifford":
        raise ValueError(f"{name} cannot run the ansatz's rotations. Use --device orm.mixed.")
    try:
        takes_seed = "seed" in inspect.signature(qml.plugin_devices[name].load()).parameters
        seeding = {"seed": seed} if takes_seed and seed is not None else {}
        device = qml.device(name, wires=ansatz.num_qubits, **seeding)
    except Exception as error:  # Plugins raise anything when an account or an option is missing.
        raise ValueError(
            f"Cannot open {name} from its name alone ({error}). Open it in Python with the options "
            "that it needs, and pass it to pl_orm.vqe."
        ) from error
    if refusal := _refusal(device, list(ansatz.gates(ansatz.start))):
        raise ValueError(f"{name} cannot run the ansatz ({refusal}). Use --device orm.mixed.")
    if noise and ansatz.num_cnots:
        check_channels(device, name, "--noise")
    if seed is not None and not takes_seed:
        warnings.warn(f"{name} takes no seed, so --seed does not fix its shots.", stacklevel=2)
    return device


def check_channels(device: Any, name: str, flag: str) -> None:
    """Refuse a device that cannot run the noise of ``flag``."""
    # Devices of the older interface only warn about a channel that they lack.
    supports = getattr(device, "supports_operation", lambda _: True)
    if not supports("DepolarizingChannel") or _refusal(device, [qml.DepolarizingChannel(0.1, 0)]):
        raise ValueError(
            f"{name} cannot run the noise channels of {flag}. Add {flag} 0 to run with the "
            "device's own noise only, or use --device orm.mixed."
        )


def _refusal(device: Any, gates: list[qml.operation.Operator]) -> Exception | None:
    tape = qml.tape.QuantumScript(gates, [qml.probs(wires=device.wires)], shots=100)
    try:
        device.preprocess_transforms()([tape])
    except (DeviceError, qml.operation.DecompositionUndefinedError) as error:
        return error
    return None
