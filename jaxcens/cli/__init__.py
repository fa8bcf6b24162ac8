"""The command line. Nothing here imports JAX until a command runs."""

import atexit
import contextlib
import functools
import gc
import io
import sys
import warnings

import typer

from jaxcens.cli import analysis, checking, designing, fitting, messages, planning
from jaxcens.cli.cache import compilation_cache

app = typer.Typer(
    help="Analyse and plan life tests in which working units are withdrawn as others fail.",
    epilog=(
        "Examples:\n\n"
        "jaxcens fit insulating_fluid --family weibull\n\n"
        "jaxcens report insulating_fluid --unit minutes --out report.html\n\n"
        'jaxcens time --family "weibull shape=2 scale=1000" --plan "0*4, 10"\n\n'
        'jaxcens design --family "weibull shape=2 scale=1000" --n 30 --m 10 --max-time 1200'
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (fitting.fit, analysis.report, analysis.forecast, analysis.quantile):
    app.command()(_command)
for _command in (checking.compare, checking.check, checking.groups):
    app.command()(_command)
for _command in (planning.simulate, planning.study, planning.time, designing.design):
    app.command()(_command)


def _flags_of(name: str) -> set[str]:
    """All that one of the commands takes."""
    command = getattr(typer.main.get_command(app), "commands", {}).get(name)
    return {flag for option in command.params for flag in option.opts} if command else set()


def main() -> None:
    """Run a command. A failure is one message on standard error, and exit status 1."""
    # Importing and tracing make millions of lasting objects, which are not worth searching often.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    sys.setswitchinterval(1)  # a thread traces to the end, and then compiles while the next traces
    for stream in (sys.stdout, sys.stderr):  # a heading may have signs that the console lacks
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    has_work = len(sys.argv) > 1 and "--help" not in sys.argv
    messages.begin(functools.cache(lambda: _flags_of("".join(sys.argv[1:2]))))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: messages.warn(str(message))
        try:
            with compilation_cache() if has_work else contextlib.nullcontext():
                app(prog_name="jaxcens", windows_expand_args=False)  # "2*5" is a scheme
        except (ValueError, OSError, MemoryError, OverflowError, RuntimeError) as error:
            messages.say("error", str(error) or "out of memory")
            sys.exit(1)
