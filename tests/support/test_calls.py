import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcra_gym import InputError, evaluate, load_controller
from mcra_gym.baselines import AK, Fixed
from mcra_gym.support.calls import Call, parse_call


@pytest.mark.parametrize(
    "name",
    [
        "Fixed(p=0.5, replicas=2)",
        "Fixed(0.5, 2)",
        " Fixed ( .5, replicas = 2, ) ",
        "mcra_gym.baselines:Fixed(p=5e-1, replicas=2)",
    ],
)
def test_a_name_takes_literal_arguments(name):
    assert vars(load_controller(name)) == vars(Fixed(0.5, 2))


def test_a_name_with_arguments_scores_as_its_object_and_keeps_its_label():
    name = "AK(formula='exact', a=-0.5)"
    named, made = (evaluate(each, slots=5000) for each in (name, AK("exact", a=-0.5)))
    assert (named.controller, named.run_backlogs) == (name, made.run_backlogs)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Fixd(p=1)", "Did you mean 'Fixed'"),
        ("Fixed(replica=1)", "no argument 'replica'. Did you mean 'replicas'"),
        ("H1(x=1)", "no argument 'x'"),
        ("Fixed(p=2)", r"p must be a number in \[0, 1\]"),
        ("Fixed(p=1/2)", "p of Fixed must be a literal"),
        ("AK(formula=exact)", "text in quotes"),
        ("Fixed(p=1, p=1)", "name p once"),
        ("Fixed(1, p=1)", "gives p twice"),
        ("Fixed(1, 1, 1, 1, 1)", "too many arguments"),
        ("Fixed(**{'p': 1})", "name each argument"),
        ("Fixed(p=0.5", "cannot read"),
        ("Fixed()()", "cannot read"),
        ("Fixed(p=" + "(" * 500, "cannot read"),
        ("Fixed(p=" + "1" * 5000 + ")", "2,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_name_or_argument_is_named(name, message):
    with pytest.raises(InputError, match=message):
        load_controller(name)


def test_arguments_are_never_run(tmp_path):
    target = tmp_path / "made"
    with pytest.raises(InputError, match="literal"):
        load_controller(f"Fixed(p=open({str(target)!r}, 'w'))")
    assert not target.exists()


def test_a_name_that_hides_a_saved_model_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "AK.zip").touch()
    with pytest.warns(UserWarning, match="write ./AK"):
        assert type(load_controller("AK")) is AK


def test_more_replicas_than_channels_are_refused():
    with pytest.raises(InputError, match="replicas must be at most the 4 channels"):
        evaluate("Fixed(replicas=5)", channels=4)


texts = st.text("a1 ()=,\"\\\n'γ", max_size=9)
literals = st.floats(allow_nan=False, allow_infinity=False) | st.integers() | texts


@settings(derandomize=True, deadline=None)
@given(st.dictionaries(st.sampled_from(["a", "floor", "x_1"]), literals))
def test_a_printed_call_reads_back(keywords):
    call = Call("A1-tuned", (), keywords)
    assert parse_call(str(call)) == call
