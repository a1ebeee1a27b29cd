"""The paper's CUTEst study, and the comparison with the authors' package.

python -m experiments.cutest [--seconds 20] [--figures docs/figures] [--default-only] [--quick]
"""

import argparse
from functools import partial
from pathlib import Path

from experiments.cutest import profiles, tables
from experiments.cutest.problems import TABLE
from experiments.cutest.scores import Study
from experiments.cutest.solvers import SOLVERS, run
from experiments.records import OUTPUT, recorded
from upoqa.kernel import compile_from_now

QUICK_PROBLEMS = ["HATFLDC", "JANNSON3"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of CPU time for one run")
    parser.add_argument("--figures", type=Path, help="draw the profiles into this folder")
    parser.add_argument("--output", type=Path, default=OUTPUT / "cutest")
    parser.add_argument("--quick", action="store_true", help="two problems and 400 evaluations")
    parser.add_argument("--default-only", action="store_true", help="only compare with the stored peers")
    options = parser.parse_args(arguments)
    budget = 400 if options.quick else None
    folder = options.output / ("quick" if options.quick else f"{options.seconds:g}s")
    solvers = ["default"] if options.default_only else list(SOLVERS)
    if not options.quick:
        compile_from_now()
    for solver in {"default", "paper", "spherical"} & {
        *solvers
    }:  # compiles the kernels before any clock runs
        run(solver, "HATFLDC", float("inf"), 60)
    study = Study(
        {
            name: {
                solver: recorded(
                    folder / solver / f"{name}.json", partial(run, solver, name, options.seconds, budget)
                )
                for solver in solvers
            }
            for name in (QUICK_PROBLEMS if options.quick else TABLE)
        }
    )
    if options.default_only:
        return tables.print_peers(study)
    tables.print_all(study)
    if options.figures:
        profiles.draw_all(study, options.figures)


if __name__ == "__main__":
    main()
