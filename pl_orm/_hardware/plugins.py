"""All that pl_orm knows about particular devices: ``TABLE`` and the functions that fill its rows.

No plugin is imported here. A device is recognised by the names of its classes, and options that a
plugin keeps private are read from its attributes. docs/hardware.md explains each entry.
"""

import warnings
from collections.abc import Callable
from dataclasses import asdict, is_dataclass, replace
from numbers import Integral
from typing import Any

import networkx as nx
import pennylane as qml
from pennylane.operation import Operator

from pl_orm._hardware import rewriting
from pl_orm._hardware.placement import Edges, as_graph, choose_qubits, induced_edges
from pl_orm._hardware.profile import UNLIMITED, Profile
from pl_orm._hardware.seeds import derived_stream, own_streams

_SIMULATOR = Profile(
    equal_shots=False,
    analytic=True,
    ideal_gates=True,
    transpiles=False,
    circuits_per_job=1000,
    probs_wires=12,
    sampled_probs=True,
)
_CLIFFORD_GATES = {
    *("Identity", "PauliX", "PauliY", "PauliZ", "Hadamard", "S", "Adjoint(S)"),
    *("CNOT", "CY", "CZ", "SWAP", "ISWAP", "Adjoint(ISWAP)"),
    *("PauliError", "BitFlip", "PhaseFlip", "DepolarizingChannel"),
}
# Any transpiler's decomposition of these has their own frequencies, whatever noise it holds.
KEEP_THEIR_FREQUENCIES = {
    *("CRX", "CRY", "CRZ"),
    *("IsingXX", "IsingYY", "IsingZZ", "MultiRZ", "PauliRot"),
}
# Aer seeds shot s of circuit c in a job with seed + 2113 c + s when it samples noise shot by shot.
_AER_SEED_STRIDE = 2113
_NOISE_TRANSFORMS = {"add_noise", "insert"}
_COMPILING_TRANSFORMS = {
    *("compile", "transpile", "pattern_matching_optimization"),
    *("cancel_inverses", "merge_rotations", "single_qubit_fusion"),
    *("commute_controlled", "undo_swaps"),
}


def _default_qubit(device: Any) -> Profile:
    if device.setup_execution_config().device_options.get("prng_key") is not None:
        raise ValueError(
            f"Seeded with a JAX key, {device.name} repeats the same random numbers, which would "
            "bias the estimate. Open it with an integer seed."
        )
    return _SIMULATOR


def _lightning(device: Any) -> Profile:
    if getattr(device, "device_kwargs", {}).get("mcmc"):
        raise ValueError(
            "Markov-chain samples are not independent, which would bias the estimate. "
            f"Open {device.name} with mcmc=False."
        )
    return _SIMULATOR


def _default_mixed(device: Any) -> Profile:
    if getattr(device, "readout_err", None):
        raise ValueError(
            "default.mixed cannot sample with readout_prob in this version of PennyLane. Open it "
            "without, and add qml.BitFlip before the measurement with qml.add_noise."
        )
    return _default_qubit(device)


def _orm_mixed(device: Any) -> Profile:
    return replace(
        _SIMULATOR, circuits_per_job=UNLIMITED, probs_wires=62, holds_shots=False, direct=True
    )


def _default_clifford(device: Any) -> Profile:
    has_workers = device.setup_execution_config().device_options.get("max_workers")
    return replace(
        _SIMULATOR,
        analytic=False,  # Its exact probs and density_matrix are wrong for many states.
        dynamic=False,  # A controlled Clifford gate is not a Clifford gate.
        circuits_per_job=1 if has_workers else 1000,  # Workers give a whole batch one seed.
        accepts=lambda operation: operation.name in _CLIFFORD_GATES,
        rules={
            "SX": rewriting.sx_as_phases,
            "Adjoint(SX)": rewriting.sx_as_phases,
            "StatePrep": rewriting.stabilizer_preparation,
            **dict.fromkeys(("RX", "RY", "RZ", "PhaseShift"), rewriting.quarter_turns),
        },
    )


def _cirq(device: Any) -> Profile:
    simulator = getattr(device, "_simulator", None)
    is_noisy = type(getattr(simulator, "noise", None)).__name__ != "_NoNoiseModel"
    preparations = "StatePrep", "BasisState"
    return Profile(
        equal_shots=False,
        analytic=not is_noisy,  # A noisy state-vector simulator would give one trajectory.
        keeps_gates=True,
        sampled_probs=True,
        accepts=lambda op: op.name not in preparations and device.supports_operation(op.name),
        streams=own_streams(simulator),
    )


def _braket(device: Any) -> Profile:
    machine, options = device._device, device._run_kwargs
    properties = machine.properties
    if "errorMitigation" in str(options.get("device_parameters")):
        raise ValueError(
            "Debiasing mixes qubit mappings, so the shots would not come from one state. "
            "Remove errorMitigation from the Braket device's device_parameters."
        )
    fewest, most = properties.service.shotsRange
    profile = Profile(
        equal_shots=device.parallel,
        analytic=fewest == 0,
        min_shots=max(fewest, 1),
        shots_per_circuit=most,
        circuits_per_job=100 if device.parallel else 1,
        measurement="counts",
        keeps_gates=bool(getattr(device, "_verbatim", False)),
        placement=getattr(machine, "arn", machine.name),
    )
    if device._max_program_set_executables is not None:
        total = properties.action["braket.ir.openqasm.program_set"].maximumTotalShots
        profile = replace(
            profile,
            equal_shots=True,
            shots_per_circuit=min(most, total),
            circuits_per_job=device._max_program_set_executables,
            shots_per_job=total,
        )
    connectivity = getattr(properties.paradigm, "connectivity", None)
    if connectivity is None or connectivity.fullyConnected:
        return profile
    if not (options.get("disable_qubit_rewiring") or device._verbatim):
        warnings.warn(
            "Braket may place each circuit on other qubits, and then they do not prepare the same "
            "state. Open the device with disable_qubit_rewiring=True.",
            stacklevel=2,
        )
        return profile
    couplings = [(int(a), int(b)) for a, row in connectivity.connectivityGraph.items() for b in row]
    edges = induced_edges(couplings, range(len(device.wires)), device.wires)
    return replace(profile, coupling_map=edges)


def _ionq(device: Any) -> Profile:
    if device.dry_run:
        raise ValueError("An IonQ dry run returns no outcomes. Open the device with dry_run=False.")
    if device.gateset != "qis":
        raise ValueError(
            "The IonQ plugin cannot turn the measurement gates into native gates. "
            "Open the device with gateset='qis'."
        )
    mitigation = device.error_mitigation or {}
    if device.sharpen or any(mitigation.values()):
        raise ValueError(
            "IonQ's error mitigation mixes qubit mappings and alters the counts, which would bias "
            "the estimate. Open the device with error_mitigation={'debiasing': False}, "
            "sharpen=False."
        )
    gates = device.operations
    profile = Profile(
        shots_per_circuit=1_000_000,
        circuits_per_job=5000,
        gates_per_job=150_000,
        accepts=lambda operation: operation.name in gates,
        rules={"CZ": rewriting.cz_as_cnot},
        filler=qml.RZ(0.0, device.wires[0]),
        placement=f"{device.target} {device.noise_model or ''}".strip(),
    )
    if device.target != "simulator":
        raw = {"error_mitigation": {**mitigation, "debiasing": False}, "sharpen": False}
        return replace(profile, overrides=lambda: raw)
    if device.noise_model in (None, "ideal"):
        return profile  # Its probs are exact, and the plugin draws true samples from them.
    # Its probs are the sampled histogram, which the plugin's samples would resample.
    profile = replace(profile, probs_wires=62, precision=1e-6)
    if device.noise_seed is None:
        return profile
    stream = derived_stream(device, device.noise_seed)
    profile = replace(profile, equal_shots=False, circuits_per_job=1)  # A job has one seed.

    def overrides() -> dict[str, Any]:
        return {"noise_seed": int(stream.integers(1, 2**31))}

    return replace(profile, overrides=overrides, streams=(stream,))


def _qiskit_aer(device: Any) -> Profile:
    options = {**dict(device.backend.options.items()), **device.run_args}
    noise_model = options.get("noise_model")
    is_noisy = noise_model is not None and not noise_model.is_ideal()
    if is_noisy and device._is_state_backend:
        raise ValueError(
            "With method='statevector' or 'unitary', qiskit.aer draws all shots from one random "
            "noise trajectory. Open the device with method='automatic' or 'density_matrix'."
        )
    profile, pinned = _qiskit(device, device.transpile_args)
    if is_noisy and options.get("method") != "density_matrix":
        profile = replace(profile, batchable_shots=_AER_SEED_STRIDE)
    if is_noisy and not profile.enforces_coupling:
        qubits = pinned.get("initial_layout") or range(len(device.wires))
        profile = replace(profile, coupling_map=_noisy_edges(noise_model, qubits, device.wires))
    if options.get("seed_simulator") is None:
        return replace(profile, overrides=lambda: {"transpile_args": pinned})
    stream = derived_stream(device, options["seed_simulator"])

    def overrides() -> dict[str, Any]:
        run_args = {**device.run_args, "seed_simulator": int(stream.integers(1, 2**62))}
        return {"transpile_args": pinned, "run_args": run_args}

    return replace(profile, overrides=overrides, streams=(stream,))


def _noisy_edges(noise_model: Any, qubits: Any, wires: Any) -> Edges | None:
    """The map of a machine's noise model, off which Aer would run two-qubit gates without noise."""
    errors = noise_model._local_quantum_errors.values()
    pairs = [pair for by_qubits in errors for pair in by_qubits if len(pair) == 2]
    edges = induced_edges(pairs, qubits, wires)
    return edges if edges and nx.is_connected(as_graph(edges, wires)) else None


def _qiskit_remote(device: Any) -> Profile:
    if list(device.wires) != list(range(len(device.wires))):
        raise ValueError(
            f"qiskit.remote returns wrong bits with the wires {list(device.wires)}. Open it with "
            f"wires={len(device.wires)}, and choose physical qubits with initial_layout."
        )
    profile, pinned = _qiskit(device, device._transpile_args)
    # With no routing stage, Qiskit also leaves the user's own SWAPs in place.
    pinned["routing_method"] = "none"
    profile = replace(profile, equal_shots=False, circuits_per_job=1, shots_per_circuit=10**7)
    options = dict(device._kwargs)
    simulator: Any = options.get("simulator", {})
    if is_dataclass(simulator) and not isinstance(simulator, type):
        simulator = asdict(simulator)
    seeds = (
        options.pop("seed_simulator", None),
        simulator.get("seed_simulator"),
        getattr(device.backend.options, "seed_simulator", None),
    )
    seed = next((int(seed) for seed in seeds if isinstance(seed, Integral)), None)
    if seed is None:
        return replace(profile, overrides=lambda: {"_transpile_args": pinned})
    stream = derived_stream(device, seed)

    def overrides() -> dict[str, Any]:
        seeded = {**simulator, "seed_simulator": int(stream.integers(1, 2**62))}
        return {"_transpile_args": pinned, "_kwargs": {**options, "simulator": seeded}}

    return replace(profile, overrides=overrides, streams=(stream,))


def _qiskit(device: Any, transpile_args: dict[str, Any]) -> tuple[Profile, dict[str, Any]]:
    """What both Qiskit devices share, and transpiler options that put each wire on one qubit."""
    backend, wires = device.compile_backend or device.backend, device.wires
    pinned = {"seed_transpiler": 0, **transpile_args}
    qubits = pinned.get("initial_layout")
    if qubits is not None:
        listed = list(qubits) if isinstance(qubits, list | tuple | range) else []
        are_whole = all(isinstance(qubit, Integral) for qubit in listed)
        if not (are_whole and len(set(listed)) == len(listed) == len(wires)):
            raise ValueError(
                f"initial_layout must list {len(wires)} different physical qubits, one for each "
                f"device wire, such as {list(range(len(wires)))}; it is {qubits!r}."
            )
        qubits = pinned["initial_layout"] = [int(qubit) for qubit in listed]
    target = pinned.get("target") or backend.target
    couplings = pinned.get("coupling_map") or target.build_coupling_map()
    edges = None
    if couplings is not None:
        if qubits is None:
            qubits = choose_qubits(_error_graph(target, couplings), len(wires))
            pinned.pop("layout_method", None)
            pinned["initial_layout"] = qubits
        edges = induced_edges(couplings, qubits, wires)

    def accepts(operation: Operator) -> bool:
        return operation.name in device.operations and (edges is None or len(operation.wires) < 3)

    fence = rewriting.Fence(wires)
    profile = Profile(
        coupling_map=edges,
        enforces_coupling=edges is not None,
        sampled_probs=True,
        accepts=accepts,
        rules={"Barrier": lambda barrier: [] if barrier.only_visual else [fence]},
        # Level 0 cancels nothing, so it also serves back ends that reject barriers.
        fence=None if pinned.get("optimization_level") == 0 else fence,
        keeps_gates=pinned.get("optimization_level") == 0,
        placement=f"{backend.name}, initial_layout={qubits}",
    )
    return profile, pinned


def _error_graph(target: Any, couplings: Any) -> nx.Graph:
    """A machine's qubits and couplings, with their readout and two-qubit error rates."""
    graph = as_graph(map(tuple, couplings), ())
    for name in sorted(target.operation_names):
        for qubits, properties in target[name].items():
            error = getattr(properties, "error", None)
            if error is None or qubits is None:
                continue
            if name == "measure" and qubits[0] in graph:
                graph.nodes[qubits[0]]["error"] = error
            elif len(qubits) == 2 and graph.has_edge(*qubits):
                graph.edges[qubits]["error"] = error
    return graph


def _unknown(device: Any) -> Profile:
    capabilities = getattr(device, "capabilities", None)
    operations = getattr(capabilities, "operations", None) or getattr(device, "operations", ())
    measurements = getattr(capabilities, "measurement_processes", None)
    profile = Profile()
    if device.wires and isinstance(operations, dict | set | frozenset) and "Barrier" in operations:
        profile = replace(profile, fence=qml.Barrier(device.wires))
    if not isinstance(measurements, dict) or "SampleMP" in measurements:
        return profile
    if "CountsMP" in measurements:
        return replace(profile, measurement="counts")
    return replace(profile, probs_wires=62)


TABLE: dict[tuple[str, str], Callable[[Any], Profile]] = {
    ("pennylane", "DefaultQubit"): _default_qubit,
    ("pennylane", "DefaultMixed"): _default_mixed,
    ("pennylane", "DefaultClifford"): _default_clifford,
    ("pennylane", "ReferenceQubit"): lambda device: _SIMULATOR,
    ("pennylane_lightning", "LightningBase"): _lightning,
    ("pl_orm", "MixedSimulator"): _orm_mixed,
    ("pennylane_qiskit", "QiskitDeviceLegacy"): _qiskit_aer,
    ("pennylane_qiskit", "QiskitDevice"): _qiskit_remote,
    ("pennylane_cirq", "CirqDevice"): _cirq,
    ("braket", "BraketQubitDevice"): _braket,
    ("pennylane_ionq", "IonQDevice"): _ionq,
}
"""The function that describes a device, by the package and name of one of its classes."""


def executing_object(device: Any) -> Any:
    """The object whose attributes count when ``device`` runs: the plugin behind any facade."""
    return device.target_device if isinstance(device, qml.devices.LegacyDeviceFacade) else device


@qml.QueuingManager.stop_recording()
def describe(device: Any) -> Profile:
    """The profile of any device, be it subclassed, wrapped by transforms or unknown."""
    transforms: list[str] = []  # The last to be applied comes first.
    while type(device).__name__ == "TransformedDevice":
        transforms.append(getattr(device.transform.tape_transform, "__name__", ""))
        device = device.original_device
    plugin = executing_object(device)
    names = [(cls.__module__.partition(".")[0], cls.__name__) for cls in type(plugin).__mro__]
    known = next((name for name in names if name in TABLE), None)
    profile = _unknown(plugin) if known is None else TABLE[known](plugin)
    profile = replace(profile, streams=profile.streams + own_streams(plugin))
    if known is not None and known[0] != names[0][0] and profile.ideal_gates:
        # A user's subclass may add noise or lose shots, and only samples show how many came back.
        profile = replace(
            profile,
            ideal_gates=False,
            transpiles=True,
            probs_wires=0,
            holds_shots=True,
            direct=False,
        )
    return _wrapped(profile, transforms) if transforms else profile


def _wrapped(profile: Profile, transforms: list[str]) -> Profile:
    noise = next((i for i, name in enumerate(transforms) if name in _NOISE_TRANSFORMS), None)
    if noise is not None and (compilers := _COMPILING_TRANSFORMS.intersection(transforms[noise:])):
        raise ValueError(
            f"The device applies {min(compilers)} before it adds noise. That merges the "
            "measurement gates into the circuit, so each setting would see another state. Apply "
            f"{min(compilers)} to the QNode, below pl_orm.randomize, instead of to the device."
        )
    # A noise model may tie readout errors to probs, so keep that measurement while it fits.
    probs_wires = max(profile.probs_wires, 22 if profile.sampled_probs else 0)
    return replace(profile, ideal_gates=False, probs_wires=probs_wires, direct=False)
