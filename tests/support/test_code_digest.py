import dis
import os
import subprocess
import sys
import types

import pytest

from mcra_gym.support.code_digest import code_digest, values_read

SOURCE = """
import enum, functools, math
from typing import NamedTuple
import numba, numpy as np
from scipy.special import gammaln

GAIN = 2.0
TABLE = np.array([1, 2], "i8")
RECORD = np.dtype([("a", "i4"), ("b", "f8")])
OPTIONS = {"names": {"near", "far", "middle"}, "sizes": [1, 2]}
unused = object()

class Kind(enum.IntEnum):
    WEAK = 1

class Pair(NamedTuple):
    left: int
    right: int = 7

    def doubled(self):
        return 2 * self.left

@numba.njit(fastmath=False)
def compiled(x):
    return x + 11

@functools.cache
def helper(n, step=1, *, floor=0):
    return helper(n - step) if n > floor else math.exp(GAIN)

def make(offset):
    def function(x):
        "Its docstring."
        nested = [compiled(each) for each in TABLE]
        return x.unused, nested, offset, settings.LIMIT, RECORD, OPTIONS, Kind.WEAK, Pair(1), bound
    return function

bound = functools.partial(helper, 3), gammaln, np.random.random, np.float32(0.5), numba.int32
function = make(5)
"""


def digest_of(source=SOURCE, limit=9):
    settings = types.ModuleType("settings")
    settings.LIMIT, settings.unread = limit, object()
    scope = {"__name__": "sample", "settings": settings}
    exec(source, scope)
    return code_digest(scope["function"])


EDITS = {
    "GAIN = 2.0": "GAIN = 2",
    "[1, 2], ": "[1, 3], ",
    '"i8"': '"u8"',
    '("a", "i4")': '("c", "i4")',
    '"f8")]': '"f8")], align=True',
    '"far"': '"farther"',
    "[1, 2]}": "[2, 1]}",
    "WEAK = 1": "WEAK = 2",
    "left: int": "other: int",
    "int = 7": "int = 8",
    "2 * self": "3 * self",
    "fastmath=False": "fastmath=True",
    "x + 11": "x + 12",
    "step=1": "step=2",
    "floor=0": "floor=1",
    "math.exp": "math.log",
    "import gammaln": "import gamma as gammaln",
    "(helper, 3)": "(helper, 4)",
    "(0.5)": "(0.25)",
    "int32": "int64",
    "make(5)": "make(6)",
}


def test_everything_that_a_function_reaches_counts():
    digests = [digest_of(SOURCE.replace(old, new)) for old, new in EDITS.items()]
    digests += [digest_of(), digest_of(limit=10)]
    assert None not in digests
    assert len(set(digests)) == len(digests)


def test_comments_docstrings_and_line_numbers_do_not_count():
    assert digest_of("# A comment.\n\n" + SOURCE.replace("Its docstring", "Another")) == digest_of()


def test_the_digest_is_the_same_in_another_process():
    code = f"import runpy; print(runpy.run_path({__file__!r})['digest_of']())"
    settings = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=settings, text=True)
    assert printed.strip() == digest_of()


@pytest.mark.parametrize(
    "body",
    [
        "return unused",
        "return undefined",
        "return helper(settings)",
        "return eval('GAIN')",
        "return open('gains.txt')",
        "import my_gains",
        "from . import gains",
        "return generator.random()",
    ],
)
def test_what_cannot_be_digested_gives_none(body):
    source = f"{SOURCE}\ngenerator = np.random.default_rng(0)\ndef function():\n    {body}"
    assert digest_of(source) is None


def test_the_bytecode_is_read_as_dis_reads_it():
    """With 300 names, an index no longer fits into one byte."""
    module = types.ModuleType("settings")
    vars(module).update({f"b{n}": -n for n in range(1, 301)})
    scope = {f"a{n}": n for n in range(1, 301)} | {"settings": module}
    reads = ", ".join(f"a{n}(x.c{n}), settings.b{n}(), settings.b{n}" for n in range(1, 301))
    function = eval(f"lambda x: ({reads})", scope)
    assert any(step.opcode == dis.EXTENDED_ARG for step in dis.get_instructions(function))
    assert values_read(function) == [value for n in range(1, 301) for value in (n, -n)]
