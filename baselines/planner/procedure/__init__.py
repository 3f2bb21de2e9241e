"""The Planner's model for the access procedure, where waiting devices differ."""

from .controller import COVERAGE, ProcedurePlanner

__all__ = ["COVERAGE", "ProcedurePlanner"]
