"""``python -m vecssa estimate MODEL STATISTIC --time T --atol A``: a thin shell over `vecssa.estimate`."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence

import vecssa as vs


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m vecssa", description=vs.__doc__)
    parser.add_argument("--version", action="version", version=vs.__version__)
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "estimate", help="estimate the mean of a statistic, with its interval"
    )
    command.add_argument("model", help="an SBML or Antimony file")
    command.add_argument("statistic", help="a formula of the state, such as D or 'X > 300'")
    command.add_argument("--time", type=float, required=True, help="when the statistic is taken")
    command.add_argument("--atol", type=float, help="the half-width of the 95%% interval")
    command.add_argument("--rtol", type=float, help="the same, relative to the estimate")
    command.add_argument("--paths", type=int, help="a fixed number of paths instead")
    command.add_argument(
        "--method", help="such as 'Direct()'; by default the fastest unbiased plan is chosen"
    )
    command.add_argument("--seed", type=int, help="makes the result repeatable")
    command.add_argument("--workers", type=int, default=1, help="the number of local processes")
    command.add_argument("--max-seconds", type=float, help="stop after this long, with the estimate so far")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0 if the accuracy was met, 1 if it was not, and 2 for an error."""
    options = vars(_parser().parse_args(arguments))
    _, path, statistic, time = (options.pop(name) for name in ("command", "model", "statistic", "time"))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            result = vs.estimate(vs.load_model(path), statistic, time, **options)
        except (vs.ModelError, vs.SimulationError, ImportError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
    encoding = sys.stdout.encoding or "ascii"
    report = vs.summary(result)
    if not "±".encode(encoding, "ignore"):
        report = report.replace("±", "+-")
    print(report.encode(encoding, "replace").decode(encoding))
    return int(not result["converged"])


if __name__ == "__main__":
    sys.exit(main())
