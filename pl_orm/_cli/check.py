"""``pl-orm check``: its flags, and opening the device."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from typing import Any

import pennylane as qml

from pl_orm._cli.devices import check_installed
from pl_orm._device_check import DEFAULT_SHOTS, DeviceCheck

_JSON_VERSION = 1


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "check",
        help="test a device on a small known state",
        description="Test a device's bit order, shot counts, independence of samples, values and "
        "gradients. The exit status is 1 for a fault; hardware noise is not one.",
    )
    parser.add_argument("device", metavar="DEVICE", help="a PennyLane name, such as qiskit.aer")
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        type=_option,
        metavar="KEY=VALUE",
        help="an argument of qml.device, read as JSON or else as text; may be repeated "
        "(default: wires=4)",
    )
    fake_help = "one of IBM's fake back ends, such as FakeManilaV2, for qiskit.aer or qiskit.remote"
    parser.add_argument("--fake-backend", metavar="NAME", help=fake_help)
    shots_help = "for the value, and for each of the gradient's two shifts (default: %(default)s)"
    parser.add_argument("--shots", type=int, default=DEFAULT_SHOTS, metavar="N", help=shots_help)
    parser.add_argument("--dry-run", action="store_true", help="state the cost, and run nothing")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def run(options: argparse.Namespace) -> int:
    """Check the device, and return the exit status."""
    with redirect_stdout(sys.stderr):  # Some plugins print, which would spoil the JSON.
        check = DeviceCheck(_open_device(options), options.shots)
        check.announce()
        # A refused device costs nothing, so even a dry run can report it.
        report = None if options.dry_run and check.num_shots else check.run()
    if options.json:
        result: dict[str, Any] = {
            "version": _JSON_VERSION,
            "device": check.name,
            "max_shots": check.num_shots,
            "max_circuits": check.num_circuits,
        }
        if report is not None:
            result |= {"passed": report.passed, "findings": asdict(report)["findings"]}
        print(json.dumps(result, indent=2))
    elif report is not None:
        print(report)
    return int(report is not None and not report.passed)


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (equals and key.isidentifier()):
        raise argparse.ArgumentTypeError("write KEY=VALUE, such as optimization_level=1")
    try:
        # As text, "False" would count as true.
        return key, json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except (ValueError, RecursionError):
        if value.startswith(("[", "{")):
            raise argparse.ArgumentTypeError(
                f"the value of {key} is not JSON; write double quotes, true, false and null"
            ) from None
        return key, value


def _open_device(options: argparse.Namespace) -> Any:
    name = options.device
    check_installed(name)
    arguments = {"wires": 4, **_fake_backend(name, options.fake_backend), **dict(options.option)}
    try:
        return qml.device(name, **arguments)
    except Exception as error:  # A plugin may raise anything for a bad option or a missing account.
        raise ValueError(
            f"Cannot open {name} ({type(error).__name__}: {error}). Give what it needs with "
            "--option or --fake-backend, or open it in Python and call pl_orm.check_device."
        ) from error


def _fake_backend(device: str, name: str | None) -> dict[str, Any]:
    """The device's arguments for the machine ``name``."""
    if name is None:
        return {}
    if device not in ("qiskit.aer", "qiskit.remote"):
        raise ValueError(f"--fake-backend is for qiskit.aer and qiskit.remote, not {device}.")
    from qiskit_aer.noise import NoiseModel
    from qiskit_ibm_runtime import fake_provider

    offered = vars(fake_provider)
    machines = [key for key, value in offered.items() if hasattr(value, "target")]
    if name not in machines:
        raise ValueError(f"There is no fake back end {name!r}. Name one of {', '.join(machines)}.")
    if device == "qiskit.remote":
        return {"backend": offered[name]()}
    return {"noise_model": NoiseModel.from_backend(offered[name]()), "method": "density_matrix"}
