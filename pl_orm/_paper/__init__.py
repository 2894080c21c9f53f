"""The paper's guarantees, and those of its applications that need a function."""

from pl_orm._paper.budgets import Budget, budget
from pl_orm._paper.entropies import petz_renyi2, renyi2_entropy
from pl_orm._paper.variances import haar_variance

__all__ = ["Budget", "budget", "haar_variance", "petz_renyi2", "renyi2_entropy"]
