"""A scenario's receiver is a copy of all that the function read, and has a digest of that copy."""

import functools
import os
import pickle
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
from own_receivers import multipacket
from simulations import started

from mcra_gym import InputError, Scenario
from mcra_gym.receivers import Capture
from mcra_gym.slot.receiver import Slot

pytestmark = pytest.mark.filterwarnings("ignore:the receiver .* runs as Python")

RADIO = """
import abc, dataclasses, enum, functools, threading, types, typing
import numba, numpy as np

LOCK = threading.Lock()  # it cannot be copied, and nothing reads it
MOST, LIST, TABLE, CFG = 1, [1], np.array([1]), {"deep": {"most": 1}}
SPACE = types.SimpleNamespace(most=1)

def helper(): return MOST
def through(module): return module.MOST
jitted, cached = numba.njit(helper), functools.cache(helper)

class Constants(abc.ABC):
    most = 1
    @classmethod
    def get(cls): return cls.most

@dataclasses.dataclass(slots=True)
class Config:
    most: int = 1
    @property
    def from_module(self): return MOST

class Lazy:
    @functools.cached_property
    def most(self): return MOST

class Mode(enum.IntEnum):
    ONE = 1
    TWO = 2

class Pair(typing.NamedTuple):
    most: int

CONFIG, LAZY, MODE, PAIR, HELPERS = Config(), Lazy(), Mode.ONE, Pair(1), [helper]

def closure():
    most = 1
    def put(value):
        nonlocal most
        most = value
    return lambda: most, put

closed, put = closure()
"""
SCRIPT = """
import numpy as np

def decode(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] <= {read})
"""
READS_AND_EDITS = [
    ("CFG['deep']['most']", "CFG['deep']['most'] = 2"),
    ("LIST[0]", "LIST[0] = 2"),
    ("TABLE[0]", "TABLE[0] = 2"),
    ("SPACE.most", "SPACE.most = 2"),
    ("CONFIG.most", "CONFIG.most = 2"),
    ("CONFIG.from_module", "radio.MOST = 2"),
    ("LAZY.most", "radio.MOST = 2"),
    ("Constants.get()", "Constants.most = 2"),
    ("Constants().most", "Constants.most = 2"),
    ("radio.MODE", "radio.MODE = Mode.TWO"),
    ("radio.PAIR.most", "radio.PAIR = Pair(2)"),
    ("radio.CFG['deep']['most']", "CFG['deep']['most'] = 2"),
    ("getattr(radio, 'most'.upper(), 1)", "radio.MOST = 2"),
    ("through(radio)", "radio.MOST = 2"),
    ("helper()", "radio.MOST = 2"),
    ("radio.helper()", "radio.helper = lambda: 2"),
    ("HELPERS[0]()", "radio.MOST = 2"),
    ("jitted()", "radio.MOST = 2"),
    ("cached()", "radio.MOST = 2"),
    ("closed()", "put(2)"),
]


@pytest.fixture
def script(monkeypatch):
    """Makes the namespace of a script that imports the module `radio` and defines `decode`."""

    def run(read, file="radio.py"):
        radio = types.ModuleType("radio")
        radio.__file__ = file
        monkeypatch.setitem(sys.modules, "radio", radio)
        exec(RADIO, vars(radio))
        if read.startswith("getattr"):  # which needs the whole module
            del radio.LOCK
        names = {"__name__": "__main__"}
        exec("import radio\nfrom radio import *" + SCRIPT.format(read=read), names)
        return names

    return run


def hears_a_pair(scenario):
    pair = Slot(1, 2, np.arange(2), np.zeros(2, int), np.ones(2, bool))
    return scenario.receiver(pair, np.zeros(0), None)[1].all()


@pytest.mark.parametrize(("read", "edit"), READS_AND_EDITS)
def test_each_scenario_keeps_what_its_receiver_read(script, read, edit):
    names = script(read)
    before = Scenario(receiver=names["decode"])
    assert Scenario(receiver=names["decode"]) == before
    exec(edit, names)
    after = Scenario(receiver=names["decode"])
    assert after.describe() != before.describe()
    sent = pickle.loads(pickle.dumps([before, after]))
    assert sent == [before, after]
    assert list(map(hears_a_pair, [before, after, *sent])) == [False, True] * 2
    assert eval(read, names) == 2  # no copy was loaded into the user's own objects


def test_two_scenarios_of_one_function_each_get_their_own_slots(script):
    def backlogs(scenario):
        simulator = started(50, scenario)
        for _ in range(20):
            simulator.step(1, 1)
        return simulator.state.hidden["backlog"].tolist()

    names, scenarios = script("CFG['most']"), []
    for names["CFG"]["most"] in (1, 2):
        scenarios.append(Scenario(receiver=names["decode"], load=0.22))
    first, second = (backlogs(Scenario(receiver=multipacket(n), load=0.22)) for n in (1, 2))
    assert list(map(backlogs, scenarios)) == [first, second]
    assert sum(first) > 2 * sum(second)


def test_parameters_and_callable_objects_are_copied_too():
    def decode(slot, memory, random, cfg):
        return np.zeros(1, int), slot.intact & (cfg["most"] > 1)

    class Decoder:
        def __call__(self, slot, memory, random):
            return decode(slot, memory, random, self.cfg)

    decoder = Decoder()
    decoder.cfg = cfg = {"most": 1}
    forms = [functools.partial(decode, cfg=cfg), decoder, decoder.__call__]
    before = [Scenario(receiver=each) for each in forms]
    cfg["most"] = 2
    after = [Scenario(receiver=each) for each in forms]
    assert list(map(hears_a_pair, before + after)) == [False] * 3 + [True] * 3


def test_a_receiver_of_an_installed_package_is_copied_with_that_package(script):
    names = script("1", file="/lib/site-packages/radio.py")
    radio = names["radio"]
    exec(SCRIPT.format(read="helper()"), vars(radio))
    before, radio.MOST = Scenario(receiver=radio.decode), 2
    assert list(map(hears_a_pair, [before, Scenario(receiver=radio.decode)])) == [False, True]


def test_what_cannot_be_copied_is_refused_with_a_way_round(script):
    with pytest.raises(InputError, match=r"cannot be copied .*lock.*functools\.cache"):
        Scenario(receiver=script("LOCK.locked()")["decode"])
    names = script("2 + lock().locked()")
    names["lock"] = functools.cache(lambda: threading.Lock())
    assert hears_a_pair(Scenario(receiver=names["decode"]))


def test_an_import_of_the_users_module_inside_the_function_is_refused(script):
    def importing_mine(slot, memory, random):
        from radio import MOST

        return np.zeros(1, int), slot.intact & (MOST > 1)

    def importing_a_library(slot, memory, random):
        from cloudpickle import DEFAULT_PROTOCOL
        from scipy.special import erf

        return np.zeros(1, int), slot.intact & (erf(DEFAULT_PROTOCOL) > 0)

    script("1")
    with pytest.raises(InputError, match=r"imports radio as it runs.*top of the file"):
        Scenario(receiver=importing_mine)
    assert hears_a_pair(Scenario(receiver=importing_a_library))


def test_a_table_that_all_lanes_share_cannot_be_written(script):
    with pytest.raises(InputError, match="read-only"):
        started(1, receiver=script("(TABLE.fill(2) or 1)")["decode"])


def test_a_description_is_the_same_in_another_process_and_on_other_lines(tmp_path):
    reads = " + ".join(read for read, _ in READS_AND_EDITS if "getattr" not in read)
    reads += " + len({'ab', 'cd', 'ef'} & WORDS) + scipy.stats.norm.cdf(0) + FROZEN.cdf(0)"
    main = "import radio, mcra_gym, scipy.stats\nfrom radio import *\nWORDS = set('abcdef')\n"
    main += "FROZEN = scipy.stats.norm(1)\n" + SCRIPT.format(read=reads)
    main += "print(mcra_gym.Scenario(receiver=decode).describe()['receiver'])"
    outputs = set()
    for run, heading in enumerate(["", "# A comment.\n\nchannels = 7\n"]):
        (folder := tmp_path / str(run)).mkdir()
        (folder / "radio.py").write_text(heading.replace("channels", "UNREAD") + RADIO)
        (folder / "main.py").write_text(heading + main)
        settings = os.environ | {"PYTHONHASHSEED": str(run)}
        outputs.add(subprocess.check_output([sys.executable, folder / "main.py"], env=settings))
    assert len(outputs) == 1


def test_a_description_of_an_earlier_release_is_matched_without_its_digest():
    earlier = "multipacket(most=2) 5c1f0e6a9d3b7e42"
    assert multipacket(most=2).is_described_by(earlier)
    assert not multipacket(most=3).is_described_by(earlier)
    assert not Capture(10, 3).is_described_by(earlier)
    assert not multipacket.is_described_by(Capture(10, 3).describe())
    assert Capture(10, 3).is_described_by(Capture(10, 3).describe())


def test_a_description_of_this_release_is_matched_with_its_digest(script):
    names = script("MOST")
    first = Scenario(receiver=names["decode"]).receiver
    names["MOST"] = 2
    assert first.is_described_by(first.describe())
    assert not Scenario(receiver=names["decode"]).receiver.is_described_by(first.describe())
