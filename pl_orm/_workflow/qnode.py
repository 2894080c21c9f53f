"""The QNode that `randomize` returns.

It keeps the transform in its pipeline, so drawing, specs and further transforms work as usual. A
call, though, runs the circuits through `Executor`. That lets it fit jobs to the device, keep
only sparse counts, and shift parameters with no array of size 2ⁿ for each circuit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_orm._analysis.purity import PurityError
from pl_orm._workflow.execution import Evaluation, Executor
from pl_orm._workflow.options import Randomization
from pl_orm._workflow.splitting import Split, each_element, has_moments

Expansion = tuple[Sequence[QuantumScript], Callable[[Any], Any]]
Listener = Callable[[Split, list[Any], Any], None]
"""Hears of each tape's split, its results and tensors by copy, and the ordinary tapes' results."""


class RandomizedQNode(qml.QNode):
    """A QNode with `randomize` in its pipeline."""

    def __copy__(self) -> "RandomizedQNode":
        return promote(super().__copy__())

    def update(self, **kwargs: Any) -> "RandomizedQNode":
        updated = promote(super().update(**kwargs))
        if updated.device is not self.device:
            position, options = locate(updated)
            bound = updated.compile_pipeline.pop(position)
            rebound = replace(options, device=updated.device)
            updated.compile_pipeline.insert(position, _bind(bound.tape_transform, rebound))
        return updated

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._run(args, kwargs)

    def _executor(self) -> tuple[int, Executor]:
        """The place of `randomize` in the pipeline, and what runs the circuits that it makes."""
        position, options = locate(self)
        later = self.compile_pipeline[position + 1 :]
        return position, Executor(options, self.device, later)

    def _run(self, args: Any, kwargs: Any, listener: Listener | None = None) -> Any:
        position, executor = self._executor()
        plain = qml.QNode.__copy__(self)
        plain.compile_pipeline.pop(position)
        if not self.shots:
            return _exact(plain, executor)(*args, **kwargs)
        if plain.compile_pipeline.has_final_transform:
            raise ValueError(
                "A gradient transform cannot be applied to a randomized QNode, as it would treat "
                "the estimate as linear. Differentiate the QNode with torch, autograd or JAX."
            )
        options = executor.options
        if options.retry_index is not None:
            options.index, options.retry_index = options.retry_index, None
        first_index = options.index

        def expand(tape: QuantumScript) -> Expansion:
            split = Split(tape)
            evaluations = [
                Evaluation(executor, split, shots, first_index) for shots in split.budgets
            ]
            self._check_method(evaluations)
            interface = self.interface if split.interface == "numpy" else split.interface

            def finish(results: Any) -> Any:
                copies = [each.run(interface.removesuffix("-jit")) for each in evaluations]
                if listener is not None:
                    listener(split, copies, results)
                return split.assemble([tensors for _, tensors in copies], results)

            return split.ordinary_tapes, finish

        def run_here(tape: QuantumScript) -> Expansion:
            return each_element(expand, tape) if has_moments(tape) else ([tape], lambda r: r[0])

        plain.compile_pipeline.insert(position, qml.transform(run_here))
        try:
            return plain(*args, **kwargs)
        except BaseException as error:
            # A bad purity came from finished jobs, so the next call must not replay them.
            if options.journal is not None and not isinstance(error, PurityError):
                options.retry_index = first_index
            raise

    def _check_method(self, evaluations: list[Evaluation]) -> None:
        method = self.diff_method
        if method == "best" or _is_parameter_shift(method):
            return
        if any(each.inputs for each in evaluations):
            raise ValueError(
                f"diff_method={method!r} cannot give an unbiased gradient of a randomized "
                "measurement. Use diff_method='parameter-shift', or pass parameters that do not "
                "require a gradient."
            )


def promote(qnode: qml.QNode) -> RandomizedQNode:
    """Turn a fresh copy of a QNode into a randomized one."""
    qnode.__class__ = RandomizedQNode
    return qnode


def find(qnode: qml.QNode) -> list[tuple[int, Randomization]]:
    """The place and the options of each `randomize` in a QNode's pipeline."""
    return [
        (position, bound.args[0])
        for position, bound in enumerate(qnode.compile_pipeline)
        if bound.args and isinstance(bound.args[0], Randomization)
    ]


def locate(qnode: qml.QNode) -> tuple[int, Randomization]:
    found = find(qnode)
    if not found:
        raise ValueError(
            "A later transform removed randomize from this QNode, as qml.add_noise does with "
            "level='top'. Apply randomize after that transform."
        )
    return found[0]


def _is_parameter_shift(method: Any) -> bool:
    return method == "parameter-shift" or method is qml.gradients.param_shift


def _bind(tape_transform: Callable[..., Any], options: Randomization) -> Any:
    return qml.transforms.core.BoundTransform(qml.transform(tape_transform), args=(options,))


def _exact(qnode: qml.QNode, executor: Executor) -> qml.QNode:
    """The QNode for exact mode, which is differentiated by backpropagation where that exists."""
    device = qnode.device
    if not executor.backend.analytic:
        raise ValueError(
            f"{device.name} has no exact mode for nonlinear measurements. Give the QNode a budget "
            "with @qml.set_shots(100_000), for example."
        )
    backprop = qml.devices.ExecutionConfig(gradient_method="backprop")
    if _is_parameter_shift(qnode.diff_method) and device.supports_derivatives(backprop):
        return qnode.update(diff_method="backprop")
    return qnode
