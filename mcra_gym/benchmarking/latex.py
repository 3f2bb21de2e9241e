"""A comparison as a LaTeX table that needs no package."""

import math
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from mcra_gym.benchmarking.rows import (
    RARE_SHARES,
    Row,
    has_value,
    interval,
    is_skewed,
    marked_names,
    printed_ends,
    significant,
)
from mcra_gym.support import checks
from mcra_gym.support.terminal import one_line

_SIGNATURE = "% mcra-gym: "

_GREEK = """αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota
    κkappa λlambda μmu µmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi
    ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"""
_SIGNS = """±pm ∓mp ×times ÷div ·cdot ⋅cdot ∘circ ∗ast ⋆star ∞infty √surd ∑sum ∏prod ∫int ∂partial
    ∇nabla ∆Delta ℓell ′prime →rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ⇐Leftarrow
    ⇔Leftrightarrow ↑uparrow ↓downarrow ↦mapsto ≤leq ≥geq ≪ll ≫gg ≠neq ≈approx ∼sim ≃simeq ≡equiv
    ∝propto ∈in ∉notin ⊂subset ⊃supset ⊆subseteq ⊇supseteq ∪cup ∩cap ∅emptyset ∀forall ∃exists
    ¬neg ∧wedge ∨vee ⊕oplus ⊗otimes ⊥perp ∥parallel ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ⟨langle
    ⟩rangle"""
_ESCAPES = {word[0]: f"$\\{word[1:]}$" for word in f"{_GREEK} {_SIGNS}".split()}
_ESCAPES |= dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))
_ESCAPES |= {digit: f"$_{value}$" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_ESCAPES |= {
    raised: f"$^{sign}$" for raised, sign in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)
}
_ESCAPES |= {each: f"\\{each}" for each in "&%$#_{}"}
_ESCAPES |= {each: f"{{{each}}}" for each in "[]*"}  # or a `\\` before them would take them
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
# Beyond ASCII, pdflatex prints these without a package: some signs, and letters with one accent.
_BUILT_IN = "ßæÆœŒøØłŁı¡¿§¶°–—‘’“”…£€©®†‡•½¼¾\N{NO-BREAK SPACE}"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


def escape(text: str) -> str:
    """LaTeX that prints `text`."""
    letters = unicodedata.normalize("NFC", one_line(text))
    escaped = "".join(_ESCAPES.get(each, each) for each in letters)
    return escaped.replace("--", "-{}-").replace("--", "-{}-")  # or LaTeX would print a dash


def tabular(
    rows: list[Row], column: str, title: str, transpose: bool, notes: Iterable[str] = ()
) -> str:
    """A row for each scenario and a column for each controller, or the other way round.

    The `title` and the `notes` are comments.
    """
    names = marked_names(rows)
    entries = {(row["scenario"], row["controller"]): _entry(row, column) for row in rows}
    lines = [["", *map(escape, names.values())]]
    for scenario in dict.fromkeys(row["scenario"] for row in rows):
        lines.append([escape(scenario), *(entries[scenario, name] for name in names)])
    if transpose:
        lines = list(map(list, zip(*lines, strict=True)))
    header, *body = (" & ".join(line) + r" \\" for line in lines)
    _warn_of_unprintable("".join([header, *body]))
    if f"{column}_low" in rows[0]:
        title += ", with its 95% interval"
    comments = [_SIGNATURE + one_line(title), *(f"% {one_line(note)}" for note in notes)]
    begin = rf"\begin{{tabular}}{{l{'r' * (len(lines[0]) - 1)}}}"
    rule = r"\hline"
    return "\n".join([*comments, begin, rule, header, rule, *body, rule, r"\end{tabular}", ""])


def may_replace(path: Path) -> bool:
    """Whether there is no such file, or one that begins as `tabular` begins it."""
    return not path.exists() or path.read_bytes().startswith(_SIGNATURE.encode())


def _entry(row: Row, column: str) -> str:
    status = "" if row["status"] == "ok" else str(row["status"])
    if not has_value(row, column):
        return status or "--"
    return _estimate(row, column) + f" ({status})" * bool(status)


def _estimate(row: Row, column: str) -> str:
    low, mean, high = interval(row, column)
    if column in RARE_SHARES and high > 0:
        return _rare_share(low, mean, high)
    if is_skewed(low, mean, high):
        return r"${1}\;[{0}, {2}]$".format(*printed_ends(low, mean, high))
    if (half := max(high - mean, mean - low)) <= 0:
        return f"${mean if isinstance(mean, int) else significant(mean, 4)}$"
    decimals = max(1 - math.floor(math.log10(half)), 0)
    return rf"${mean:.{decimals}f} \pm {half:.{decimals}f}$"


def _rare_share(low: float, share: float, high: float) -> str:
    """In powers of ten, with the distance to each end. A zero has only its upper limit."""
    exponent = math.floor(math.log10(share or high))
    unit, power = 10.0**exponent, rf" \times 10^{{{exponent}}}"
    if share == 0:
        return f"$< {high / unit:.2f}{power}$"
    above, below = (high - share) / unit, (share - low) / unit
    if max(above, below) <= 0:
        return f"${share / unit:.2f}{power}$"
    decimals = max(1 - math.floor(math.log10(max(above, below))), 1)
    ends = f"^{{+{above:.{decimals}f}}}_{{-{below:.{decimals}f}}}"
    return f"${share / unit:.{decimals}f}{ends}{power}$"


def _warn_of_unprintable(text: str) -> None:
    if letters := [each for each in dict.fromkeys(text) if not _is_printable(each)]:
        checks.warn(
            f"pdflatex cannot print {' '.join(letters[:10])} in the table's labels without a "
            "package: load one for them, use LuaLaTeX with a font that has them, or change the "
            "labels"
        )


def _is_printable(letter: str) -> bool:
    parts = unicodedata.normalize("NFD", letter)
    is_european = letter < "\u0180" and parts[0].isascii() and set(parts[1:]) <= set(_ACCENTS)
    return is_european or letter in _BUILT_IN
