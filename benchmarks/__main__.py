"""Run the benchmarks, and write their tables and figure: python -m benchmarks"""

import argparse
import json
import platform
import sys
from functools import partial
from pathlib import Path

import jax

from benchmarks import bunched, default_fits, figures, gpu, peers, scaling, startup, sweep
from benchmarks.harness import markdown
from cpjax.accelerators import share_accelerators
from cpjax.files import write_text
from cpjax.numerics.devices import available_cores

SECTIONS = (
    "default",
    "long",
    "changes",
    "optimisers",
    "peers",
    "chains",
    "cores",
    "events",
    "bunched",
    "bunched-growth",
    "steps",
    "lifetimes",
    "startup",
    "sweep",
)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS) + "; or gpu alone"
    )
    parser.add_argument("--only", default="", help="the posteriors with this in their name")
    parser.add_argument("--cpu-seconds", type=float, default=10, help="for each timed run")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), metavar="DIR")
    parser.add_argument("--full", action="store_true", help="gpu: every case, even with no GPU")
    arguments = parser.parse_args(argv)
    share_accelerators()
    if arguments.sections == ["gpu"]:
        if not gpu.run(arguments.out, arguments.only, arguments.full):
            sys.exit("Some answers are wrong or missing.")
        return
    if strangers := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(strangers)}")
    runs = {
        "default": partial(default_fits.default, arguments.only),
        "long": partial(default_fits.long, arguments.cpu_seconds, arguments.only),
        "changes": partial(default_fits.changes, arguments.only),
        "optimisers": default_fits.optimisers,
        "peers": partial(peers.run, arguments.cpu_seconds, arguments.only),
        "steps": partial(scaling.steps, arguments.only),
        "bunched": bunched.against_poisson,
        "bunched-growth": partial(bunched.growth, arguments.only),
        "startup": startup.run,
        "sweep": sweep.run,
    }
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    parts = [f"{available_cores()} cores, {platform.machine()}, {versions}."]
    results = {}
    for section in arguments.sections or SECTIONS:
        results[section] = []
        for row in (runs.get(section) or getattr(scaling, section))():
            results[section].append(row)
            print(section, markdown([row]).splitlines()[-1], flush=True)
        parts += [f"### {section}", markdown(results[section])]
        write_text(arguments.out / "results.md", "\n\n".join(parts) + "\n")
        write_text(arguments.out / "results.json", json.dumps(results, indent=1))
    figures.plot(results, arguments.out / "benchmarks.png")
    print(*parts, f"The results are in {arguments.out}", sep="\n\n")


if __name__ == "__main__":
    main()
