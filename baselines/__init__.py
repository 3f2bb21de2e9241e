"""The classical controllers: the paper's, Rivest's, a fixed rule, and two with a model."""

from .a1 import A1, Rivest
from .ak import AK, AKPlain
from .bayes import Bayes
from .fixed import Fixed
from .oracles import H1, HK
from .planner import Planner

__all__ = ["A1", "AK", "H1", "HK", "AKPlain", "Bayes", "Fixed", "Planner", "Rivest"]
