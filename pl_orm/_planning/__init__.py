"""What a QNode would run and how precise the result would be, with no shot spent."""

from pl_orm._planning.plan import Plan, plan

__all__ = ["Plan", "plan"]
