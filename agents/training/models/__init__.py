"""An SB3 model as a controller, in the environment that it holds or is given."""

from .archives import load_model
from .functions import WrappedPolicy
from .policy import ModelPolicy

__all__ = ["ModelPolicy", "WrappedPolicy", "load_model"]
