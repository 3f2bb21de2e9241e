"""The classical controllers: the paper's, Rivest's, barring, and the model-based ones."""

from .a1 import A1, Rivest
from .acb import ACB
from .ak import AK, AKPlain
from .bayes import Bayes
from .blind import BlindAK, BlindBayes
from .devices import Aloha, AlohaQ, Backoff, OldestFirst, RoundRobin, ThresholdAloha
from .fixed import Fixed
from .oracles import H1, HK, HKCoded
from .planner import Planner
from .priority import Priority
from .proportional import Proportional

__all__ = [
    "A1",
    "ACB",
    "AK",
    "H1",
    "HK",
    "AKPlain",
    "Aloha",
    "AlohaQ",
    "Backoff",
    "Bayes",
    "BlindAK",
    "BlindBayes",
    "Fixed",
    "HKCoded",
    "OldestFirst",
    "Planner",
    "Priority",
    "Proportional",
    "Rivest",
    "RoundRobin",
    "ThresholdAloha",
]
