"""``python -m experiments.benchmarks [PART ...]``. Each part runs in a fresh process."""

import argparse
import subprocess
import sys

PARTS = ["waits", "studies", "posteriors", "tables", "regression", "scaling", "exact", "resampling"]
PARTS += ["searches", "designs", "gradients", "files", "intervals", "profiles", "small_samples"]
PARTS += ["reports", "devices", "endurance"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time jaxcens and its peers.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}")
    for name in parts:
        print(f"\n## {name}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)


if __name__ == "__main__":
    main()
