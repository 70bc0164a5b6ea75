"""Run the benchmarks on one thread, and print one Markdown table."""

import argparse
import contextlib
import importlib
import os
import pkgutil
import platform
import sys
from pathlib import Path

from benchmarks.measure import Row

# This takes as long as a transit, so it runs only when named.
_LONG_TOPICS = {"soak"}


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    topics = sorted({module.name for module in modules} - {"__main__", "measure"})
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="topic", help=", ".join(topics))
    chosen = parser.parse_args().topics or [t for t in topics if t not in _LONG_TOPICS]
    if unknown := set(chosen) - set(topics):
        parser.error(f"no topic {unknown.pop()!r}; choose from {', '.join(topics)}")
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    print(f"On {_processor()}.\n")
    print("| Topic | Measure | Value | Target |\n| --- | --- | --- | --- |")
    for topic in chosen:
        with contextlib.redirect_stdout(sys.stderr):
            rows = importlib.import_module(f"benchmarks.{topic}").run()
        for row in rows:
            print(f"| {topic} | {row.name} | {_value(row)} | {row.target} |", flush=True)


def _processor() -> str:
    from adk_rt.extract.vectors import LANES

    with contextlib.suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
        return f"{name.partition(':')[2].strip()}, with vectors of {32 * LANES} bits"
    return platform.machine()


def _value(row: Row) -> str:
    number = f"{row.value:,.0f}" if abs(row.value) >= 100 else f"{row.value:.3g}"
    return f"{number} {row.unit}".strip()


if __name__ == "__main__":
    main()
