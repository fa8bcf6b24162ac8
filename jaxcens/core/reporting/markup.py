"""Tables of text as LaTeX and as Markdown, with whatever users wrote escaped."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

_NUMBER = re.compile(r"(-?(?:[\d.]+|inf))(?:e([-+]\d+))?( \(.*\))?")
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # which would be an option of the line break before it, and so would a star
    "*": "{*}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}
_UNLIKE_LATIN = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega")


def _latex_sign(sign: str) -> str:
    """pdfLaTeX has no Greek in text."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if greek:
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL" and name != "omicron":
            return f"$\\{name}$"
        return f"$\\{name.title()}$" if name.title() in _UNLIKE_LATIN else sign
    return _LATEX.get(sign, sign if sign.isprintable() else " ")


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it is. A number gets a true minus sign and a power of ten."""
    number = _NUMBER.fullmatch(text)
    if not number:
        return "".join(map(_latex_sign, text))
    digits, power, error = number.groups()
    digits = digits.replace("inf", r"\infty") + (rf"\times 10^{{{int(power)}}}" if power else "")
    shown = f"${digits}$" if power or not number[1][0].isdigit() else digits
    return shown + (f" ({latex_text(error[2:-1])})" if error else "")


def _are_numbers(body: Sequence[Sequence[str]], count: int) -> list[bool]:
    return [all(x[i] in "-" or _NUMBER.fullmatch(x[i]) for x in body) for i in range(count)]


def latex(
    heads: Sequence[tuple[str, str]],
    body: Sequence[Sequence[str]],
    notes: Sequence[str],
    caption: str | None,
) -> str:
    """A booktabs table. Each head is a group, which may be blank, and a name within it."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    sides = "".join("lr"[x] for x in _are_numbers(body, len(heads)))
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule"]
    if any(group for group, _ in heads):
        spans, rules, last = [], "", 0
        for group, members in itertools.groupby(group for group, _ in heads):
            first, last = last + 1, last + len(list(members))
            spans.append(rf"\multicolumn{{{last - first + 1}}}{{c}}{{{latex_text(group)}}}")
            rules += rf"\cmidrule(lr){{{first}-{last}}}" * bool(group)
        lines += [line(spans), rules]
    lines += [line([latex_text(name) for _, name in heads]), r"\midrule"]
    lines += [line([latex_text(text) for text in row]) for row in body]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if caption is not None:
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{latex_text(caption)}}}"]
        lines = [*opening, *lines, r"\end{table}"]
    return "\n".join([*lines, *(f"% {latex_text(note)}" for note in notes)]) + "\n"


def _markdown_text(text: str) -> str:
    """An underscore within a word is no markup."""
    plain = "".join(sign if sign.isprintable() else " " for sign in text)
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", plain)


def markdown(heads: Sequence[str], body: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """A pipe table, with its notes below."""
    rule = ["---:" if x else "---" for x in _are_numbers(body, len(heads))]
    first, *rest = ([_markdown_text(text) for text in row] for row in (heads, *body))
    table = "\n".join(f"| {' | '.join(row)} |" for row in (first, rule, *rest))
    return "\n\n".join([table, *map(_markdown_text, notes)]) + "\n"
