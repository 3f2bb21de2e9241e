import itertools
import re
import warnings

import numpy as np
import pytest
from simulations import Constant

from mcra_gym import InputError, Scenario, benchmark, grid, load_benchmark, markov_traffic
from mcra_gym.benchmarking import SUITES
from mcra_gym.benchmarking.latex import escape
from mcra_gym.benchmarking.sweeps import Coordinates
from mcra_gym.reports import paper
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support import plotting

QUICK = {"slots": 2000, "workers": 1, "progress": False}
LABEL = r"_γ & $\frac$ 5%"


def coordinates(suite):
    return Coordinates({name: scenario.describe() for name, scenario in suite.items()})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    by_hand = {"late": {"feedback_delay": 3}, "prompt": {}, "soon": {"feedback_delay": 1}}
    benchmark({LABEL: "A1", "jams": Constant(1, 10)}, by_hand, folder, reference="AK", **QUICK)
    return folder


@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize("name", [name for name in KEYWORDS if name != "traffic"])
def test_every_keyword_is_an_axis(name):
    kind = KEYWORDS[name].kind
    values = {bool: [False, True], int: [2, 3], float: [0.1, 0.2], str: [None, "PowerLevels(2)"]}
    values |= {tuple: [("p",), ("p", "channels")], dict: [{"a": {}}, {"a": {}, "b": {}}]}
    values = values[kind.type]
    values = [2.5, 3.5] if name == "redraw_slots" else values
    values = [(values[0], value) for value in values] if kind.is_pair else values
    held = {"traffic": "beta", "devices": 5} if name in ("devices", "duration") else {}
    suite = grid(**held | {name: values})
    assert list(suite.values()) == [Scenario(**held | {name: value}) for value in values]
    assert coordinates(suite).swept == [name, *["receiver.levels"] * (name == "receiver")]


@pytest.mark.parametrize(
    ("keywords", "labels"),
    [
        ({"load": 0.1, "feedback_delay": 4, "channels": [4]}, ["M=4 λ=0.1"]),
        ({"channel_range": [5, 15], "initial_backlog": np.array([0, 9])}, ["default"]),
        ({"traffic": [3, 0, 1]}, ["default"]),
        ({"traffic": np.array([3, 0, 1]), "errors_as_collisions": True}, ["default"]),
        ({"feedback_delay": np.arange(1), "scenario": "lossy"}, ["lossy feedback_delay=0"]),
        ({"initial_backlog": [0, 5, 9]}, [f"initial_backlog={n}" for n in (0, 5, 9)]),
        ({"channel_range": [None, (5, 9)]}, ["channel_range=None", "channel_range=5:9"]),
        ({"traffic": ["poisson", [3, 0], [1]]}, ["traffic=poisson", "traffic=#2", "traffic=#3"]),
    ],
)
def test_one_value_stays_one_value_and_only_axes_are_named(keywords, labels):
    assert list(grid(**keywords)) == labels


@pytest.mark.parametrize(
    ("suite", "axis", "titles"),
    [
        (SUITES["paper"], "utilization", ["γ=0", "γ=0.2", "γ=0.4"]),
        (grid(load=[0.1, 0.15, 0.2], error_prob=[0, 0.1]), "load", ["γ=0", "γ=0.1"]),
        (grid(error_prob=[0, 0.1], utilization=0.5), "error_prob", [""]),
        (grid(error_prob=[0, 0.1], load=0.1), "error_prob", [""]),
        (grid(initial_backlog=[0, 5, 9]), "initial_backlog", [""]),
        (grid(scenario=["burst", "lossy"], channels=[8, 9]), "channels", ["burst", "lossy"]),
        (
            grid(traffic=[markov_traffic([n], [[1]]) for n in (1, 2)], channels=[8, 9]),
            "channels",
            ["traffic=#1", "traffic=#2"],
        ),
        *((SUITES[name], None, None) for name in ("realistic", "wide", "anywhere")),
        (grid(errors_as_collisions=[False, True]), None, None),
        (grid(), None, None),
    ],
)
def test_a_sweep_is_found_from_the_scenarios(suite, axis, titles):
    sweep = coordinates(suite).sweep()
    assert (sweep and (sweep.axis, [title for title, _ in sweep.panels])) == (
        axis and (axis, titles)
    )


def test_a_stored_sweep_is_drawn_as_lines_with_bands(folder):
    comparison = load_benchmark(folder)
    (panel,) = comparison.plot().axes
    rows = [comparison.row(name, "AK") for name in ("prompt", "soon", "late")]
    lines = {line.get_label(): line for line in panel.lines}
    assert lines["AK"].get_xydata().tolist() == [[r["feedback_delay"], r["backlog"]] for r in rows]
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {row[end] for row in rows for end in ("backlog_low", "backlog_high")}
    assert np.isnan(lines["jams"].get_ydata()).all()
    assert [m.get_xdata()[0] for m in panel.lines if m.get_label() == "unstable"] == [0, 1, 3]
    assert (folder / "results.csv").read_text("utf-8").split()[0].endswith(",feedback_delay")


@pytest.mark.parametrize("across", [None, "scenario"])
def test_a_figure_fits_a_column_and_embeds_truetype(folder, tmp_path, across):
    figure = load_benchmark(folder).plot("delay", across=across)
    figure.savefig(tmp_path / "figure.pdf")
    pdf = (tmp_path / "figure.pdf").read_bytes()
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    box = figure.get_tightbbox()
    assert 0 <= box.x0 < box.x1 <= 3.5
    assert r" _γ & \$\frac\$ 5%" in [text.get_text() for text in figure.legends[0].texts]


def test_the_papers_figures_take_a_width():
    assert paper.limits_figure(width=3.5).get_figwidth() == 3.5


def test_controllers_differ_in_marker_and_in_colour():
    names = ["H1", "HK", "A1", "AK", "A1-tuned", "AK-tuned", "Bayes", "Planner", "mine", "yours"]
    styles = plotting.styles((name, name[0] == "H") for name in names).values()
    for part in ("marker", "color"):
        assert len({style[part] for style in styles}) == len(names)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"column": "dealy"}, "Did you mean 'delay'"),
        ({"column": "status"}, "not a quantity"),
        ({"column": "drain_time"}, "empty in this suite"),
        ({"across": "channels"}, "Choose from: feedback_delay, scenario"),
        ({"width": 88}, "inches"),
    ],
)
def test_a_figure_that_cannot_be_is_refused(folder, keywords, message):
    with pytest.raises(InputError, match=message):
        load_benchmark(folder).plot(**keywords)


def test_latex_holds_the_numbers(folder):
    comparison = load_benchmark(folder)
    assert (folder / "results.tex").read_text("utf-8") == comparison.latex()
    header, late, *_ = (line.split(" & ") for line in comparison.latex().split("\n") if "&" in line)
    assert header == ["", "AK", escape(LABEL), r"jams \\"]
    printed = [float(number) for number in re.findall(r"[\d.]+", late[1])]  # a skewed interval
    row = comparison.row("late", "AK")
    exact = [row[name] for name in ("backlog", "backlog_low", "backlog_high")]
    assert printed == pytest.approx(exact, abs=(exact[2] - exact[0]) / 9)
    assert late[3] == r"unstable \\"
    assert r" & late & prompt & soon \\" in comparison.latex(transpose=True)


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("γ=0.2 λ=0.1", r"$\gamma$=0.2 $\lambda$=0.1"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("[a]_1 & 5% #$\n*", r"{[}a{]}\_1 \& 5\% \#\$ {*}"),
        ("√2 ∈ x²", r"$\surd$2 $\in$ x$^2$"),
        ("a---b~", r"a-{}-{}-b\textasciitilde{}"),
    ],
)
def test_labels_stay_text_in_latex(text, escaped):
    assert escape(text) == escaped


@pytest.mark.parametrize(
    ("label", "letters"), [("Łódź, São Tomé: γ ≤ √2", ""), ("мой", "м о й"), ("基 ą ✓", "基 ą ✓")]
)
def test_latex_warns_of_what_pdflatex_cannot_print(label, letters):
    comparison = benchmark(["AK"], {label: {}}, **QUICK)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        comparison.latex()
    assert [f"print {letters} in" in str(each.message) for each in caught] == [True] * bool(letters)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {
                "channels": range(4, 34),
                "utilization": np.linspace(0.05, 0.95, 19),
                "feedback_delay": range(30),
            },
            "this has 17,100",
        ),
        ({"feedback_delay": itertools.count()}, "from 1 to 10,000 values"),
        ({"load": []}, "from 1 to 10,000 values"),
        ({"load": [0.1, 0.1 + 1e-13]}, "both be called"),
    ],
)
def test_a_grid_never_leaves_out_a_point(keywords, message):
    with pytest.raises(InputError, match=message):
        grid(**keywords)


def test_a_users_own_tex_file_is_kept(tmp_path):
    (tmp_path / "results.tex").write_text("mine")
    with pytest.warns(UserWarning, match="left as it is"):
        benchmark(["AK"], grid(), tmp_path, overwrite=True, **QUICK)
    assert (tmp_path / "results.tex").read_text() == "mine"


def test_the_dataframe_has_the_rows(folder):
    pytest.importorskip("pandas")
    frame = load_benchmark(folder).to_dataframe()
    assert frame.query("controller == 'AK'")["feedback_delay"].tolist() == [3, 0, 1]


def test_the_papers_figure_has_a_point_for_each_stable_row():
    suite = grid(error_prob=0, utilization=[0.3, 0.5])
    rows = benchmark(["A1"], suite, reference="AK", **QUICK).rows
    (panel,) = paper.backlog_figure(rows).axes
    drawn = {float(y) for line in panel.lines for y in line.get_ydata()}
    assert {row["backlog"] for row in rows} <= drawn
