"""An SB3 model as a controller, in the environment that it holds or is given."""

from .functions import WrappedPolicy
from .policy import ModelPolicy

__all__ = ["ModelPolicy", "WrappedPolicy"]
