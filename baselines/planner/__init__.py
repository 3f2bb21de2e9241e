"""The model-based controller that plans for late and rare announcements."""

from .controller import Planner

__all__ = ["Planner"]
