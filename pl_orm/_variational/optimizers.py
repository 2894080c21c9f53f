"""Turning the ``optimizer`` argument of `vqe` into an optimiser and its tensor."""

from typing import Any

import torch

from pl_orm._variational.problem import as_parameters


def bind(optimizer: Any, params: Any, seed: int) -> tuple[torch.optim.Optimizer, torch.Tensor]:
    """An optimiser, and the one tensor that it moves."""
    made, tensor = optimizer, as_parameters(params)
    if isinstance(optimizer, torch.optim.Optimizer):
        tensor = params
    elif optimizer is None:
        made = torch.optim.Adam([tensor], lr=0.1)
    elif callable(optimizer):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            made = optimizer([tensor])
    if not isinstance(made, torch.optim.Optimizer):
        raise TypeError(
            f"optimizer must be or make a torch optimiser, not {made!r}. Pass pl_orm.SPSA, or "
            "lambda params: torch.optim.Adam(params, lr=0.1), for example."
        )
    held = [each for group in made.param_groups for each in group["params"]]
    if len(held) != 1 or held[0] is not tensor:
        raise ValueError(
            "The optimiser must hold the tensor params and no other. Make it with "
            "torch.optim.Adam([params]), or pass a function that builds it on its argument."
        )
    tensor.requires_grad_()
    return made, tensor
