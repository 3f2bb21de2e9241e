"""An SB3 model as a controller, behind the wrappers that it was trained with."""

from .archives import load_model
from .functions import WrappedPolicy
from .policy import ModelPolicy
from .wrappers import WrapperWarning

__all__ = ["ModelPolicy", "WrappedPolicy", "WrapperWarning", "load_model"]
