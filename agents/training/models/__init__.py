"""An SB3 model as a controller, behind the wrappers that it was trained with."""

from .archives import load_model
from .policy import ModelPolicy
from .wrappers import WrapperWarning

__all__ = ["ModelPolicy", "WrapperWarning", "load_model"]
