"""A comparison as a LaTeX table that needs no package."""

import math
import unicodedata
from pathlib import Path

import numpy as np

from mcra_gym.benchmarking.rows import Row, interval, marked_name
from mcra_gym.support.terminal import one_line

_SIGNATURE = "% mcra-gym: "

_GREEK = """αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota
    κkappa λlambda μmu µmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi
    ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"""
_SIGNS = "±pm ×times ·cdot ∞infty →rightarrow ←leftarrow ≤leq ≥geq ≠neq ≈approx"
_ESCAPES = {word[0]: f"$\\{word[1:]}$" for word in f"{_GREEK} {_SIGNS}".split()}
_ESCAPES |= dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))
_ESCAPES |= {digit: f"$_{value}$" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_ESCAPES |= {each: f"\\{each}" for each in "&%$#_{}"}
_ESCAPES |= {each: f"{{{each}}}" for each in "[]*"}  # which the row break before them would read
_ESCAPES |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
}


def escape(text: str) -> str:
    """LaTeX that prints `text`."""
    letters = unicodedata.normalize("NFC", one_line(text))
    escaped = "".join(_ESCAPES.get(each, each) for each in letters)
    return escaped.replace("--", "-{}-").replace("--", "-{}-")  # or they join to a dash


def tabular(rows: list[Row], column: str, title: str, transpose: bool) -> str:
    """A row for each scenario and a column for each controller, or the other way round."""
    names = {row["controller"]: marked_name(row) for row in rows if row["status"] != "error"}
    controllers = list(dict.fromkeys(row["controller"] for row in rows))
    cells = {(row["scenario"], row["controller"]): _cell(row, column) for row in rows}
    lines = [["", *(escape(names.get(name, name)) for name in controllers)]]
    for scenario in dict.fromkeys(row["scenario"] for row in rows):
        lines.append([escape(scenario), *(cells[scenario, name] for name in controllers)])
    if transpose:
        lines = list(map(list, zip(*lines, strict=True)))
    header, *body = (" & ".join(line) + r" \\" for line in lines)
    has_intervals = f"{column}_low" in rows[0]
    comment = (
        _SIGNATURE + escape(title) + ", with the wider side of its 95% interval" * has_intervals
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(lines[0]) - 1)}}}"
    rule = r"\hline"
    return "\n".join([comment, begin, rule, header, rule, *body, rule, r"\end{tabular}", ""])


def may_replace(path: Path) -> bool:
    """Whether there is no such file, or one that begins as `tabular` begins it."""
    return not path.exists() or path.read_bytes().startswith(_SIGNATURE.encode())


def _cell(row: Row, column: str) -> str:
    if row["status"] != "ok" or row[column] is None:
        return "--" if row["status"] == "ok" else str(row["status"])
    low, mean, high = interval(row, column)
    if (half := max(high - mean, mean - low)) <= 0:
        digits = np.format_float_positional(mean, 4, fractional=False, trim="-")
        return f"${mean if isinstance(mean, int) else digits}$"
    decimals = max(1 - math.floor(math.log10(half)), 0)
    return rf"${mean:.{decimals}f} \pm {half:.{decimals}f}$"
