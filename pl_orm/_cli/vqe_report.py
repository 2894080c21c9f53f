"""What ``pl-orm vqe`` prints. docs/vqe.md lists the JSON keys."""

import argparse
import json
import math
from typing import Any

from pl_orm._cli.vqe_ansatz import Ansatz
from pl_orm._cli.vqe_problem import System
from pl_orm._variational.result import VQEResult

_STEP_FIELDS = "energy", "stderr", "unmitigated", "unmitigated_stderr", "shots", "total_shots"


def summary(
    options: argparse.Namespace, system: System, ansatz: Ansatz, result: VQEResult
) -> dict[str, Any]:
    """Everything about a finished run, as plain values."""
    history = [{name: getattr(step, name) for name in _STEP_FIELDS} for step in result.history]
    return {
        "version": 1,
        "exact": system.exact,
        "unmitigated": float(result.unmitigated.value),
        "unmitigated_stderr": float(result.unmitigated.stderr),
        "distilled": float(result.energy.value),
        "distilled_stderr": float(result.energy.stderr),
        "unit": system.unit,
        "problem": system.name,
        "ansatz": ansatz.name,
        "num_qubits": ansatz.num_qubits,
        "num_cnots": ansatz.num_cnots,
        "device": options.device,
        "noise": options.noise,
        "protocol": repr(result.energy.record.protocol),
        "order": options.order,
        "seed": options.seed,
        "steps": len(result.history),
        "stop_reason": result.stop_reason,
        "final_shots": result.energy.num_shots,
        "total_shots": result.total_shots,
        "params": result.params.tolist(),
        "history": history,
    }


def as_json(report: dict[str, Any]) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None))


def as_text(report: dict[str, Any]) -> str:
    """A few lines of ASCII, which any terminal shows."""
    noise = f"depolarizing noise {report['noise']:g} after each CNOT of the ansatz"
    stopped = ", stopped by the budget" * (report["stop_reason"] == "budget")
    unit = f" {report['unit']}" if report["unit"] else ""
    rows = {
        "problem": report["problem"].encode("ascii", "backslashreplace").decode(),
        "ansatz": "{ansatz}, {num_qubits} qubits, {num_cnots} CNOTs".format(**report),
        "device": f"{report['device']}, {noise if report['noise'] else 'no added noise'}",
        "protocol": "{protocol}, order {order}".format(**report),
        "steps": f"{report['steps']}{stopped}",
        "shots": "{total_shots:,} in all, {final_shots:,} in the final evaluation".format(**report),
        "": "",
        "exact": f"{report['exact']: .6f}{unit}",
    }
    for name in "unmitigated", "distilled":
        error = report[name] - report["exact"]
        shown = f"{1000 * error:+.2f} mHa" if unit else f"{error:+.3g}"
        rows[name] = f"{report[name]: .6f} +/- {report[f'{name}_stderr']:.6f}{unit}   error {shown}"
        if math.isnan(error):
            rows[name] = " not given by these settings"
    return "\n".join(f"{name:<12} {text}".rstrip() for name, text in rows.items())
