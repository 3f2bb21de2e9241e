"""A benchmark scores what the user holds now, on any workers, and leaves their objects alone."""

import importlib
import random
import sys
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulations import Constant

from mcra_gym import InputError, benchmark, evaluate
from mcra_gym.baselines import AK
from mcra_gym.benchmarking import Comparison
from mcra_gym.benchmarking.snapshots import Snapshot

pytestmark = pytest.mark.slow

CALM, SLOTS = {"calm": {"load": 0.03}}, 2000

HELPER = "K = 1\ndef k(): return K\n"
MINE = """
import dataclasses, enum, functools, math, os, pathlib, random, sys, threading, typing
import numpy as np
import helper, mcra_gym

K, TABLE, RNG, LOCK = 1, {"k": np.ones(1)}, np.random.default_rng(0), threading.Lock()
def rule(): return 1
def default(k=1, *, more=0): return k + more
def close(k): return lambda: k
@functools.cache
def cached(): return K

class Mode(enum.Enum):
    ONE, TWO = 1, 2

@dataclasses.dataclass(slots=True)
class Options:
    mode: Mode = Mode.ONE

class Base:
    inherited = 1
    def reset(self, setting, lanes): pass
    def act(self, view): return 1.0, self.k()

def controller(k, **attributes):
    made = type("Mine", (Base,), {"k": k, "own": 1})()
    vars(made).update(attributes)
    return made

def imports(self):
    import helper
    return helper.K

def compares(self):
    try:
        from mine import Mode as Imported
    except Exception:
        return 1
    return 2 if self.mode is Imported.TWO else 1

@dataclasses.dataclass
class Annotated(Base):
    scale: int = 1
    shared: typing.ClassVar[int] = 0
    def k(self, unused: Options | None = None) -> int: return self.scale

class Forgetful(Base):
    _k = 1
    def k(self): return self._k
    def __getstate__(self): return {}

class Unpicklable(Forgetful):
    def __reduce_ex__(self, protocol): raise RuntimeError("never")

class Loads(Base):
    def reset(self, setting, lanes): self.k = mcra_gym.load_controller("mine:Forgetful").k

class Counts(Base):
    def __init__(self): self.resets = []
    def reset(self, setting, lanes): self.resets.append(lanes)
    def k(self): return len(self.resets)
"""
# A controller that sends one replica, and the statement that makes it send two.
CHANGES = {
    "global": ("controller(lambda self: K)", "K = 2"),
    "array in a global": ("controller(lambda self: TABLE['k'][0])", "TABLE['k'][0] = 2"),
    "function": ("controller(lambda self: rule())", "rule = lambda: 2"),
    "default": ("controller(lambda self: default())", "default.__defaults__ = (2,)"),
    "keyword": ("controller(lambda self: default(1))", "default.__kwdefaults__['more'] = 1"),
    "closure": ("controller(lambda self: self._f(), _f=close(1))", "c._f = close(2)"),
    "private": ("controller(lambda self: self._k, _k=1)", "c._k = 2"),
    "slot": ("controller(lambda self: self._o.mode.value, _o=Options())", "c._o.mode = Mode.TWO"),
    "class": ("controller(lambda self: self.own)", "type(c).own = 2"),
    "inherited": ("controller(lambda self: self.inherited)", "Base.inherited = 2"),
    "made class": (
        "controller(lambda self: self._o.k, _o=dataclasses.make_dataclass('O', [('k', int, 1)]))",
        "c._o.k = 2",
    ),
    "module": ("controller(lambda self: helper.k())", "helper.K = 2"),
    "getattr": ("controller(lambda self: getattr(helper, 'K'))", "helper.K = 2"),
    "file": (
        "controller(lambda self: int(pathlib.Path('k').read_text()))",
        "pathlib.Path('k').write_text('2')",
    ),
    "annotated": ("Annotated()", "c.scale = 2"),
    "variable": ("controller(lambda self: int(os.environ['K']))", "os.environ['K'] = '2'"),
}
# The same, for controllers that no worker can score.
IN_CALLER = {
    "cache": ("controller(lambda self: cached())", "K = 2; cached.cache_clear()"),
    "no pickle": ("Unpicklable()", "c._k = 2"),
    "imported identity": ("controller(compares, mode=Mode.ONE)", "c.mode = Mode.TWO"),
    "eval": ("controller(lambda self: eval('K'))", "K = 2"),
    "late import": ("controller(imports)", "helper.K = 2"),
    "by name": ("Loads()", "Forgetful._k = 2"),
    "globals()": ("controller(lambda self: globals().get('K', 1))", "K = 2"),
    "lock": ("controller(lambda self: LOCK and K)", "K = 2"),
}


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """The user's module, in the current folder."""
    for name, text in {"mine.py": MINE, "helper.py": HELPER, "k": "1"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("K", "1")
    monkeypatch.setattr(Comparison, "save", lambda self, folder: None)  # figures are slow
    return importlib.import_module("mine")


def run(controllers, out=None, suite=CALM, workers=1):
    options = {"reference": "AK", "slots": SLOTS, "workers": workers, "progress": False}
    return benchmark(controllers, suite, out, **options)


def make(module, expression):
    exec(f"c = {expression}", vars(module))
    return module.c


def replicas(comparison, label="mine"):
    """The constant K with which the row was scored."""
    row = comparison.row("calm", label)
    scores = {k: evaluate(Constant(1, k), load=0.03, slots=SLOTS) for k in (1, 2)}
    return {score.replicas_per_message: k for k, score in scores.items()}[
        row["replicas_per_message"]
    ]


@pytest.mark.parametrize("kind", CHANGES | IN_CALLER)
def test_a_change_is_scored(mine, kind):
    expression, change = (CHANGES | IN_CALLER)[kind]
    controllers = {"mine": make(mine, expression)}
    assert replicas(run(controllers, "out")) == 1
    exec(change, vars(mine))
    changed = run(controllers, "out")
    assert (replicas(changed), changed.reused) == (2, [("calm", "AK")])


def test_workers_score_what_one_process_does(mine):
    controllers = {}
    for kind, (expression, change) in CHANGES.items():
        controllers[kind] = make(mine, expression)
        exec(change, vars(mine))
    mine.default.__defaults__ = (1,)
    exec("from random import random as chance", vars(mine))
    controllers["random"] = make(
        mine, "controller(lambda self: 1 + (random.random() + chance() < np.random.rand()))"
    )
    rate = 5.0
    suite = CALM | {"sent": {"traffic": lambda slot: rate, "duration": 20}}
    alone, filters = run(controllers, suite=suite), list(warnings.filters)
    assert {replicas(alone, kind) for kind in CHANGES} == {2}
    assert run(controllers, suite=suite, workers=2).rows == alone.rows
    assert warnings.filters == filters


@pytest.mark.parametrize("kind", IN_CALLER)
def test_what_a_worker_cannot_repeat_is_refused_with_advice(mine, kind):
    with pytest.raises(InputError, match=r"'mine' cannot run on a worker.*workers=1"):
        run({"mine": make(mine, IN_CALLER[kind][0])}, workers=2)


def test_a_patched_library_class_is_refused_on_workers(monkeypatch):
    monkeypatch.setattr(AK, "falls_back", False)
    with pytest.raises(InputError, match=r"AK was patched.*workers=1"):
        run(["A1"], workers=2)


def test_traffic_that_does_not_pickle_is_refused_before_anything_is_written(mine):
    suite = {"kept": {"traffic": eval("lambda slot: LOCK and K", vars(mine)), "duration": 20}}
    with pytest.raises(InputError, match=r"scenario 'kept' cannot run on a worker"):
        run(["A1"], "out", suite, workers=2)
    assert not Path("out").exists()
    assert run(["A1"], suite=suite).rows[1]["arrivals"] == pytest.approx(20, abs=2)


def test_waiting_workers_follow_the_caller(mine, tmp_path, monkeypatch):
    controllers = {kind: make(mine, CHANGES[kind][0]) for kind in ("module", "file")}
    assert {replicas(run(controllers, workers=2), kind) for kind in controllers} == {1}
    Path("helper.py").write_text(HELPER.replace("1", "2  # edited"))
    importlib.reload(mine.helper)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    Path("k").write_text("2")
    assert {replicas(run(controllers, workers=2), kind) for kind in controllers} == {2}


def test_a_reloaded_module_counts_and_an_edited_file_does_not(mine):
    controller = make(mine, CHANGES["module"][0])
    Path("helper.py").write_text(HELPER.replace("1", "2  # edited"))
    assert replicas(run({"mine": controller}, "out")) == 1
    importlib.reload(mine.helper)
    assert replicas(run({"mine": controller}, "out")) == 2


def test_the_callers_objects_stay_as_they_were(mine):
    act, state = mine.Base.act, random.getstate()
    controllers = {"mine": mine.Counts(), "draws": make(mine, "controller(lambda s: K)")}
    assert replicas(run(controllers, suite={"first": {"load": 0.01}} | CALM)) == 1
    assert (controllers["mine"].resets, mine.Base.act) == ([], act)
    assert random.getstate() == state
    mine.K = 2
    assert controllers["draws"].act(None) == (1.0, 2)


def test_a_controller_with_an_open_file_is_used_as_it_is(tmp_path):
    class Logs:
        def __init__(self, log):
            self.log, self.resets = log, []

        def reset(self, setting, lanes):
            self.resets.append(lanes)
            print(len(self.resets), file=self.log)

        def act(self, view):
            return 1.0, 2

    with (tmp_path / "log").open("w") as log:
        run([controller := Logs(log)], suite={"first": {"load": 0.01}} | CALM)
    assert ((tmp_path / "log").read_text(), controller.resets) == ("1\n2\n", [40, 40])


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_was_never_imported(mine):
    code = """if True:
        @dataclasses.dataclass
        class Lazy(Base):
            view: View = None
            def k(self, *, k: Replicas = 2) -> Replicas: return k"""
    exec(code, vars(mine))
    assert replicas(run({"mine": mine.Lazy()}, workers=2)) == 2


def test_a_model_is_sent_to_workers():
    model = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", "MCRA-Train-v0", seed=0)
    assert run({"mine": model}, workers=2).rows == run({"mine": model}).rows


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.floats(0, 1) | st.text("1a,'", max_size=2),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text("a"), inner),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None)
@given(VALUES)
def test_a_copy_has_the_values_and_not_the_containers(value):
    copy = Snapshot(original := [value], "a list").copy()
    assert (copy == original, copy is original) == (True, False)
