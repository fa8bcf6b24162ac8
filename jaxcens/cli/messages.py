"""The library's errors, warnings and notes, in the words of the command that is running.

They are written for Python. Here their advice becomes flags, and only flags that the command has.
"""

import re
import sys
from collections.abc import Callable, Collection

from jaxcens.cli.options import READING_OPTIONS

_ESTIMATORS = "spacings|blue|approximate|gradient"
_INTERVALS = "calibrated|profile|percentile|pivotal|exact|exact-conditional|chi-square"

# Each pattern has wordings in order of preference. The first whose flags the command has is used.
REWORDINGS: dict[str, tuple[str, ...]] = {
    # Models and fits
    r"The families regression, groups and competing tell them apart\. When reading a file, the": (
        "--terms, --groups and --causes tell them apart. The",
        "The",
    ),
    r"all the parameters but one fixed, such as a Weibull's shape": (
        "all the parameters but one fixed, as in --fix shape=2",
        "all the parameters but one fixed, in jaxcens fit",
    ),
    r"Try start=\{.*?\}\.": ("Try another family.",),
    r"Try other values in start, a higher max_steps, or the default optimizer\.": (
        "Try a family with fewer parameters.",
    ),
    r'method="spacings", ': ("--method spacings, ", ""),
    r"Give it in the data's covariates, in at\(\), or by a plan such as Arms or Joint": (
        "Set it with --use, and in each --arm",
        "Name its column with --covariates",
        "Give it a column",
    ),
    r"use life\.at\(.*?\), or a plan that sets it, such as Arms or Joint": (
        "set it in each --arm",
        "leave out the terms",
    ),
    r", and give any other term as a function, in a dict": ("",),
    r"\(or give signed=True\)": ("(or give --signed)", ""),
    r"such as Normal or ExtremeValue, or a threshold that is signed": (
        "such as normal or extreme-value, or --threshold",
        "such as normal or extreme-value",
    ),
    r"choose one with at, or see them all with plot\.residuals": (
        "choose one with --use",
        "they cannot be drawn",
    ),
    r"use Steps for both": ("use steps for both",),
    r"use Steps, as": ("use steps, as",),
    # Intervals and tests
    r" Reliability\(t\) and Hazard\(t\) work in log space, as far as the family's formula does": (
        "",
    ),
    r"needs a Quantile\(p\) in of": ("needs --quantile", "needs a quantile"),
    r"need a prior(, or a Bayes estimator)?$": ("need --prior", "need a prior"),
    r", or a posterior": (", or --prior", ""),
    r"use a posterior": ("use --prior", "use a prior, in jaxcens fit"),
    r"Use more, or method": ("Use method",),
    rf"(?<=[Uu]se )method '({_INTERVALS})'": (r"--interval \1", r"a \1 interval, in jaxcens fit"),
    r"Prefer method 'profile'": ("Prefer --interval profile", "A profile interval is better"),
    r"Method 'calibrated' allows": ("--interval calibrated allows", "Calibration allows"),
    rf"(?<=use )(?:method )?'({_ESTIMATORS})'": (r"--method \1", r"the method \1"),
    r"quantile_interval, the distribution-free method,": ("a distribution-free interval",),
    r"use turnbull, or fit a family": ("fit a family, with jaxcens fit",),
    r"\bgoodness_of_fit\b": ("a test of fit",),
    r"\blog_rank\b": ("the log-rank test",),
    r": give running": (": forecast from a file that does",),
    r"leave out plan": ("leave out --plan", "leave out the plan"),
    # Plans
    r"give the Inspections plan, an Unobserved one, or none": (
        "give an inspections plan, one with unobserved=, or none",
    ),
    r"wrap it in Masked": ("add masked= to the plan",),
    r"use ProgressiveTypeI": ("use progressive-type1",),
    r"Estimate it with jaxcens\.monte_carlo\(key, life, plan, replications\)\.": (
        "It can still be simulated, by jaxcens study.",
    ),
    r"use failure_count_probabilities, or a study with statistics": ("use jaxcens study",),
    r"measure the estimates with study": ("measure the estimates with jaxcens study",),
    # Designs
    r"\b(max)_(time|cost|age)\b": (r"--\1-\2", r"the cap on \2"),
    r"\b(least)_(share|failures)\b": (r"--\1-\2", r"the least \2"),
    r"fixed_arms must be some of 0 to \d+, and not all: .*": (
        "--fixed-arm must name some of the arms, and not all",
        "some of the arms must be free",
    ),
    r"with max_units = (\d+)": (r"with \1 units",),
    r"sure is the chance": ("--sure is the chance", "that is the chance"),
    r"add 'n' to over": ("add --over n", "tune n"),
    r"bounds=\{'?(.*?)'?: \(low, high\)\}": (r"--bounds \1=LOW,HIGH", r"\1=LOW,HIGH"),
    r"give each arm its own bounds": ("hold one with --fixed-arm", "hold one of them"),
    r"needs life\b": ("needs --family", "needs a family"),
    r"give life when you make the design": ("give --family", "give a family"),
    r"give n or duration": ("give --n or --duration", "give the units or the duration"),
    r": give duration": (": give --duration", ""),
    r"leave out (given|replaced)": (r"leave out --\1", r"leave out \1"),
    r"use optimal_scheme or optimal_rule": ("give --n and --m in its place", "it cannot be tuned"),
    r"criterion must be D, A or QuantileVariance\.": (
        "a rule needs the criterion D, A or quantile.",
    ),
    r"D, A or QuantileVariance": ("D, A or quantile",),
    r"and optimal_scheme takes any other criterion": ("and a fixed scheme takes any criterion",),
    r"The bound of optimal_scheme": ("The bound on a fixed scheme",),
    r"optimal_rule needs": ("a rule needs",),
    r"use optimal_scheme": ("leave out --rule", "use a fixed scheme"),
    r"Check it by simulation\.": (
        "Check it by simulation, with --check.",
        "Check it by simulation.",
    ),
}
_OPTION = "|".join(READING_OPTIONS)
_OPTIONS = re.compile(rf"\boptions? (?:{_OPTION})(?:(?:, | or | and )(?:{_OPTION}))*\b(?! \(--)")
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")

warnings_so_far: list[str] = []
"""Those of the running command, as they were printed."""
_running: list[Callable[[], Collection[str]]] = [frozenset]


def begin(flags: Callable[[], Collection[str]]) -> None:
    """Start a command. Its ``flags`` are asked for only if some message needs them."""
    _running[0] = flags
    warnings_so_far.clear()


def _with_flags(found: re.Match[str]) -> str:
    """The reader's options, followed by their flags."""
    flags = _running[0]()
    names = (f"--{name}" for name in re.findall(rf"\b(?:{_OPTION})\b", found[0]))
    spelled = [f"{x}-column" if f"{x}-column" in flags else x for x in names if x in flags]
    return found[0] + f" ({', '.join(spelled)})" * bool(spelled)


def reworded(message: str) -> str:
    """A message with its advice in terms of the command's own flags."""
    for pattern, wordings in REWORDINGS.items():

        def best(found: re.Match[str], wordings: tuple[str, ...] = wordings) -> str:
            texts = [found.expand(wording) for wording in wordings]
            return next((x for x in texts if set(FLAG.findall(x)) <= set(_running[0]())), texts[-1])

        message = re.sub(pattern, best, message)
    return _OPTIONS.sub(_with_flags, message)


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(kind: str, message: str) -> None:
    """Print an error or a warning."""
    print(f"{kind}: {printable(reworded(message))}", file=sys.stderr)


def warn(message: str) -> None:
    """Print a warning, unless it has been given already, and keep it for any report."""
    if reworded(message) not in warnings_so_far:
        warnings_so_far.append(reworded(message))
        say("warning", message)
