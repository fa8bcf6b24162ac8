"""``python -m experiments --out DIR [--quick] [PAPER ...]``."""

import argparse
import importlib
import sys
import time
from pathlib import Path

import jax

PARTS = ("eissa", "ng", "exponential_binomial", "bairamov", "han", "weibull_designs", "best_plan")


def main() -> None:
    parser = argparse.ArgumentParser(description="Regenerate the papers' tables and figures.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="a few rows of each table")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    from experiments.comparison import SIGMAS, Section

    lines = [
        "# Printed and computed values\n",
        "Printed values are in brackets after ours. **Bold ≠** marks a gap larger than a unit "
        f"of the last digit plus {SIGMAS} Monte Carlo standard errors of the difference."
        + (" This is a quick run, with a few rows of each table.\n" if arguments.quick else "\n"),
    ]
    faults = []
    for name in arguments.parts or PARTS:
        start = time.perf_counter()
        module = importlib.import_module(f"experiments.{name}")
        section = Section(arguments.out / name, arguments.quick)
        section.folder.mkdir(parents=True, exist_ok=True)
        module.run(section)
        lines += [f"## {module.run.__doc__.rstrip('.')}\n", *section.lines]
        faults += section.faults
        (arguments.out / "report.md").write_text("\n".join(lines), encoding="utf-8")
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
        jax.clear_caches()
    print(f"Wrote {arguments.out / 'report.md'}")
    if faults:
        sys.exit("Values that miss their independent reference:\n" + "\n".join(faults))


if __name__ == "__main__":
    main()
