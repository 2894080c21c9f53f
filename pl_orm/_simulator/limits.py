"""How large a state the device takes, and how much memory it spends on saving work."""

from pennylane.exceptions import WireError

MAX_SIMULATED_WIRES = 14
CHECKPOINT_BYTES = 1 << 29  # states kept at the points where circuits part
SUFFIX_CACHE_BYTES = 1 << 28  # suffixes kept ready for the next state
SUBMITTED_BYTES = 1 << 30  # matrices in the jobs that an executor has not yet finished


def check_width(num_wires: int) -> None:
    """Refuse a state that is too large to hold."""
    if num_wires > MAX_SIMULATED_WIRES:
        raise WireError(
            f"orm.mixed simulates at most {MAX_SIMULATED_WIRES} wires, as its state has 4**n "
            f"entries, but {num_wires} were asked for. Use fewer wires, or default.clifford for "
            "a Clifford circuit with Pauli noise, or lightning.qubit for a circuit without noise."
        )
