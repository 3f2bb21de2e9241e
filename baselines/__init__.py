"""The classical controllers: the paper's, Rivest's, and a Bayesian one."""

from .a1 import A1, Rivest
from .ak import AK, AKPlain
from .bayes import Bayes
from .oracles import H1, HK

__all__ = ["A1", "AK", "H1", "HK", "AKPlain", "Bayes", "Rivest"]
