"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option

Command: TypeAlias = Callable[..., None]
_FAMILIES = (
    "exponential, weibull, exponentiated-weibull, generalized-exponential, lognormal, "
    "loglogistic, gamma, burr-xii, gompertz or frechet; or on the whole line, normal, logistic or "
    "extreme-value"
)
_PLANS = (
    'Removals, as in "0*4, 10", or a name with settings: "type2 n= m=", "complete n=", '
    '"type1 n= time=", "binomial n= m= p=", "uniform n= m=", '
    '"adaptive removals= threshold= stop=", '
    '"hybrid removals= threshold= min_failures=", "flexible n= early= late= thresholds=", '
    '"inspections n= times= shares= p=" or "progressive-type1 n= times= shares=". Add size= to run '
    "any of them on groups, to each group's first failure; until=0:900,5:500 to end at 900, or at "
    "500 with 5 failures, and run-on to go past failure m; unobserved= to miss the first failures; "
    "or masked= to lose causes."
)

File = Annotated[
    str,
    Argument(
        help="A CSV, TSV, text or workbook file, or insulating_fluid, ball_bearings, "
        "aarset_devices, plasma_myeloma, motor_insulation or shock_absorbers."
    ),
]
Family = Annotated[str, Option("--family", help=f"One of {_FAMILIES}.")]
Life = Annotated[
    str, Option("--family", help='A family with its parameters, as in "weibull shape=2 scale=1".')
]
Plan = Annotated[str, Option("--plan", help=_PLANS)]
Plans = Annotated[list[str], Option("--plan", help=f"{_PLANS} May be repeated.")]
MaybePlan = Annotated[
    str | None,
    Option(
        "--plan", help=f"The plan that gave the data; by default they stand in for it. {_PLANS}"
    ),
]
Fix = Annotated[
    list[str] | None, Option("--fix", help="Hold a parameter, as in scale=1. May be repeated.")
]
Terms = Annotated[
    list[str] | None,
    Option(
        help='Make the scale depend on columns, as in "arrhenius(temp) + log(volts)", or another '
        'parameter, as in "shape=category(batch)". May be repeated.'
    ),
]
Steps = Annotated[
    list[str] | None,
    Option(help='A stress that changed, as in "temp=170, 220 from 3000" or "kv=0 rising 2".'),
]
Use = Annotated[
    list[str] | None,
    Option(help="The use condition, as in temp=130: gives lives there, and acceleration factors."),
]
Shared = Annotated[
    list[str] | None,
    Option(help="A parameter that the causes, groups or parts have in common. May be repeated."),
]
Prior = Annotated[
    list[str] | None,
    Option(
        help='A prior for each parameter, as in "shape=gamma(2, 1)": gamma(a, rate), beta(a, b), '
        "normal(mean, sd), or a family with its parameters in order."
    ),
]
Loss = Annotated[
    list[str] | None,
    Option(
        help='With --prior: squared, "linex c=2", "entropy c=1", precautionary, '
        "weighted-squared or k. Add weight= to balance it. May be repeated."
    ),
]
Approximation = Annotated[str | None, Option(help="With --prior: lindley or tierney-kadane.")]
At = Annotated[list[float] | None, Option(help="Also give the reliability at this time.")]
Quantile = Annotated[
    list[float] | None, Option(help="Also give this quantile: 0.1 for the B10 life.")
]
Level = Annotated[float, Option(help="The confidence level.")]
Side = Annotated[str, Option(help="both, or lower or upper for one-sided bounds.")]
Seed = Annotated[int, Option(help="The random seed.", min=0, max=2**63 - 1)]
Json = Annotated[bool, Option("--json", help="Print JSON. What is not finite is null.")]
Latex = Annotated[bool, Option("--latex", help="Print the table as LaTeX, for booktabs.")]
Csv = Annotated[Path | None, Option("--csv", help="Save the table as CSV.", dir_okay=False)]
Plot = Annotated[
    Path | None, Option("--plot", help="Save a picture (.png, .pdf or .svg).", dir_okay=False)
]

SuitedInterval = Annotated[
    str | None,
    Option(help="calibrated, profile, log or another. By default it suits the number of failures."),
]
BLife = Annotated[
    list[float] | None,
    Option("--b", help="Also give this B-life: 10 for the B10. May be repeated."),
]
Without = Annotated[
    list[str] | None,
    Option(help="With --causes: also give each life with this mode designed out. May be repeated."),
]
Page = Annotated[Path | None, Option("--report", help="Save a report (.html).", dir_okay=False)]
Title = Annotated[str | None, Option(help="The heading of the report.")]

Flag: TypeAlias = Any
"""The value of an option that ``reads_a_file`` or ``builds_a_model`` adds."""

MODEL_OPTIONS: dict[str, tuple[Any, object]] = {
    "terms": (Terms, None),
    "steps": (Steps, None),
    "causes": (Annotated[bool, Option("--causes", help="Fit each failure mode.")], False),
    "groups": (Annotated[str | None, Option(help="Fit each value of this column.")], None),
    "mixture": (Annotated[int, Option(help="Fit this many hidden populations.", min=1, max=9)], 1),
    "shared": (Shared, None),
    "threshold": (
        Annotated[bool, Option("--threshold", help="Fit a time before which nothing fails.")],
        False,
    ),
    "limited": (
        Annotated[bool, Option("--limited", help="Fit the fraction that can ever fail.")],
        False,
    ),
}
"""The flags that build on a family, each with its type and its default."""

COLUMN_OPTIONS = {
    "time": "The column of times, by heading or by number from 1.",
    "removed": "The column of units withdrawn.",
    "failed": "The column of units failed.",
    "event": "A status column, true for a failure.",
    "censored": "A status column, true for a censored unit.",
    "count": "The column of how many units a row stands for.",
    "since": "The column of when failed units were last seen working; or previous; or 0.",
    "entry": "The column of ages at entry, or of dates in.",
    "cutoff": "The column of ages by which a unit had to fail to be seen.",
    "suspensions": "A column of suspension times, beside one of failure times.",
}
_LIST_OPTIONS = {
    "cause": "The column of failure modes, or a column of flags for one of them.",
    "covariates": "A column to carry as a covariate.",
    "ignore": "A column to pass over.",
    "failure": "A value of the status or cause that means failed.",
    "where": "Keep only the rows with a value, as in DegreesC=60.",
}
_FILE_OPTIONS = {
    "codes": 'What a status means, as in "0=right, 1=exact, 2=left, 3=interval".',
    "wide": "What the columns differ in, if each holds the times of one group.",
    "totals": "Whether a row that is the sum or mean of the others is left out: true or false.",
    "dates": "dmy or mdy; and for plain numbers, years, unix, excel or excel-1904.",
    "until": "The date up to which units with no date out have run.",
    "decimal": "The decimal mark: . or ,",
    "delimiter": "One character, or tab, space or none.",
    "encoding": "The text encoding, such as cp1250.",
    "sheet": "The workbook's sheet.",
}


READING_OPTIONS = *COLUMN_OPTIONS, *_FILE_OPTIONS, *_LIST_OPTIONS, "signed"


def _with_options(command: Command, options: Mapping[str, tuple[Any, object]]) -> Command:
    """Give a command more options, which reach it among its ``**flags``."""
    kind = inspect.Parameter.KEYWORD_ONLY
    own = [x for x in inspect.signature(command).parameters.values() if x.kind != x.VAR_KEYWORD]
    own += [inspect.Parameter(k, kind, default=x, annotation=h) for k, (h, x) in options.items()]

    @functools.wraps(command)
    def wrapped(**arguments: object) -> None:
        command(**arguments)

    wrapped.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {x.name: x.annotation for x in own}
    return wrapped


def builds_a_model(command: Command) -> Command:
    """Give a command the ``MODEL_OPTIONS``."""
    return _with_options(command, MODEL_OPTIONS)


def reads_a_file(command: Command) -> Command:
    """Give a command the options of ``read``, and ``--unit``.

    One whose name the command has taken for something else ends in "-column".
    """
    taken, hints = inspect.signature(command).parameters, dict[str, Any]()
    for name, text in (COLUMN_OPTIONS | _FILE_OPTIONS).items():
        name += "_column" * (name in taken)
        hints[name] = Annotated[str | None, Option(f"--{name.replace('_', '-')}", help=text)]
    for name, text in _LIST_OPTIONS.items():
        hints[name] = Annotated[list[str] | None, Option(help=f"{text} May be repeated.")]
    hints["signed"] = Annotated[
        bool | None, Option("--signed", help="Times, and any threshold, may be 0 or below.")
    ]
    hints["unit"] = Annotated[
        str | None, Option(help="The unit of the times, such as hours, if no heading gives it.")
    ]
    return _with_options(command, {name: (hint, None) for name, hint in hints.items()})
