"""The `pyomo-ocp` command."""

import inspect
import io
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from . import __version__, output, studies
from .estimators.fitting.fit import fit
from .models.structure import Structure
from .solvers.batch.compare import compare
from .solvers.methods import ICRS, Collocation, Hybrid
from .solvers.problem.method import Method
from .solvers.problem.solution import FINISHED
from .solvers.solve import solve
from .timeseries import files
from .timeseries.display import aligned
from .timeseries.errors import DataError, ModelError, OcpError, SolveError, warn
from .timeseries.names import one_member
from .timeseries.tables.reading import read_table

FAILED, BAD_INPUT = 1, 2

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
time_option = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Stop with the best point so far."
)
out_option = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write tables, a summary and figures into this folder.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Solve optimal-control problems, run controllers in closed loop, and fit models.

    A STUDY is a name from 'pyomo-ocp list' or the path of a Python file.
    Exit status: 0 done and verified, 1 failed or unverified, 2 bad input.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # names and units need not be ASCII


@main.command("list")
@json_option
def list_studies(as_json: bool) -> None:
    """List the built-in studies."""
    found = {name: studies.headline(path) for name, path in studies.built_in().items()}
    click.echo(output.to_json(found) if as_json else aligned(list(found.items())))


@main.command("new")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def new_study(file: Path) -> None:
    """Write a small study to FILE, to run as it is and then make your own."""
    with _reporting(as_json=False):
        if file.exists():
            raise DataError(f"{file} exists already. Choose another name, or remove it first.")
        files.write_text(file, Path(__file__).with_name("new_study.py").read_text("utf-8"))
    click.echo(f"Wrote {file}. Solve it with: pyomo-ocp solve {shlex.quote(str(file))}")


@main.command("solve")
@click.argument("study")
@click.option(
    "--method",
    type=click.Choice(["collocation", "icrs", "hybrid"]),
    default="collocation",
    show_default=True,
)
@click.option(
    "--elements",
    type=click.IntRange(min=1),
    metavar="N",
    help="Fix the mesh at N equal elements; for icrs, give each control N pieces.",
)
@click.option(
    "--starts",
    type=click.IntRange(min=1),
    metavar="N",
    help="Try N starts by collocation; for hybrid, up to N points of the search.",
)
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Seed icrs or hybrid.")
@time_option
@json_option
@out_option
def solve_study(study: str, as_json: bool, out: Path | None, **settings: Any) -> None:
    """Solve the problem() of STUDY and check the answer."""
    with _reporting(as_json, out), output.working():
        method, loaded = _method(**settings), studies.Study(study)
        problem = loaded.call("problem")
        with loaded.located():
            solution = solve(problem, method)
    _report(solution, as_json, out, output.write_result)
    sys.exit(0 if solution.verified else FAILED)


@main.command("compare")
@click.argument("study")
@click.option(
    "--seeds",
    type=click.IntRange(min=1),
    metavar="N",
    help="Run each stochastic method on the seeds 0 to N-1.  [default: 3]",
)
@json_option
@out_option
def compare_study(study: str, seeds: int | None, as_json: bool, out: Path | None) -> None:
    """Compare methods on the problem() of STUDY, or the controllers of its comparison().

    The study's methods() and published(), if it has them, give the methods and known objectives.
    The exit status is 0 if some method's answer is verified, or if every loop ran to its end.
    """
    with _reporting(as_json), output.working():
        loaded = studies.Study(study)
        if (table := loaded.optional("comparison")) is None:
            problem = loaded.call("problem")
            methods, published = (loaded.optional(name) for name in ("methods", "published"))
            with loaded.located():
                table = compare(problem, methods, seeds, published=published)
        elif not hasattr(table, "succeeded"):
            raise ModelError(f"comparison() of {study} must return ocp.compare_controllers(...).")
        elif seeds:
            warn("The study's comparison() has its own seed, so --seeds is unused.")
    _report(table, as_json, out, output.write_comparison)
    sys.exit(0 if table.succeeded else FAILED)


@main.command("run")
@click.argument("study")
@click.option("--scenario", metavar="NAME", help="Which of the scenarios.  [default: the first]")
@json_option
@out_option
def run_study(study: str, scenario: str | None, as_json: bool, out: Path | None) -> None:
    """Run one of the scenarios() of STUDY.

    The study's figures(run), if it has one, gives more figures by name.
    """
    with _reporting(as_json, out), output.working():
        loaded = studies.Study(study)
        name, run = loaded.run(scenario)
    report = {"scenario": name} | output.summary(run)
    click.echo(output.to_json(report) if as_json else f"{study}, scenario {name}\n{run}")
    if out:
        with _reporting(as_json=False), output.working():
            output.write_result(run, out, report)
            for title, figure in (loaded.optional("figures", run) or {}).items():
                output.write_figure(figure, out / f"{Path(str(title)).name}.png")
    sys.exit(0 if report.get("verified", report["status"] in FINISHED) else FAILED)


@main.command("fit")
@click.argument("study")
@click.argument("data", nargs=-1, required=True)
@click.option(
    "--parameters",
    "-p",
    multiple=True,
    metavar="NAMES",
    help="What to fit, as in k1,k2.  [default: the study's parameters(), or else the process's]",
)
@click.option(
    "--read",
    multiple=True,
    metavar="OPTION=VALUE",
    help="Settle what a file leaves open, as in decimal=, (see ocp.read_table). "
    "Each sheet=NAME is an experiment.",
)
@json_option
@out_option
def fit_study(
    study: str, data: tuple, parameters: tuple, read: tuple, as_json: bool, out: Path | None
) -> None:
    """Fit the process() of STUDY to the experiment in each DATA file.

    A file is CSV, TSV or xlsx, with a time column and columns named after variables.
    """
    with _reporting(as_json, out), output.working():
        loaded, options = studies.Study(study), _read_options(read)
        process = loaded.call("process")
        # A comma within brackets is a part of a name.
        chosen = [n for each in parameters for n in re.findall(r"(?:[^,\s\[]|\[.*?\])+", each)]
        with loaded.located():
            tables = _tables(data, options, [*Structure(process).variables])
            result = fit(process, tables, chosen or loaded.optional("parameters"))
    _report(result, as_json, out, output.write_result)


def _report(result: Any, as_json: bool, out: Path | None, write: Callable) -> None:
    click.echo(output.to_json(result.summary()) if as_json else str(result))
    if out:
        with _reporting(as_json=False):
            write(result, out)


def _tables(paths: tuple[str, ...], options: dict[str, Any], names: list[str]) -> list:
    """An experiment from each file, or from each of its sheets that are named."""
    sheets, options = options.pop("sheet", [None]), {"columns": names} | options
    try:
        tables = [read_table(path, sheet=sheet, **options) for path in paths for sheet in sheets]
    except DataError as error:
        hint = " Here, give such an option as --read option=value." * ("=" in str(error))
        raise DataError(f"{error}{hint}") from None
    for table, sheet in zip(tables, sheets * len(paths), strict=True):
        table.attrs["source"] += f", {sheet}" if sheet else ""
    return tables


def _read_options(given: tuple[str, ...]) -> dict[str, Any]:
    known = dict(list(inspect.signature(read_table).parameters.items())[1:])
    options: dict[str, Any] = {}
    for name, _, value in (each.partition("=") for each in given):
        default = known[name := one_member(name, known, "option of --read")].default
        if isinstance(default, tuple) or name in ("columns", "sheet"):
            options.setdefault(name, []).append(value)
        elif isinstance(default, bool):
            options[name] = value.lower() not in ("false", "no", "0")
        else:
            counts = name.endswith(("_line", "_bytes")) and value.isdecimal()
            options[name] = int(value) if counts else value.replace("\\t", "\t")
    return options


def _method(
    method: str,
    elements: int | None,
    starts: int | None,
    seed: int | None,
    time_limit: float | None,
) -> Method:
    if method == "hybrid":
        polish, starts = Collocation(elements), starts or Hybrid.starts
        return Hybrid(seed, starts=starts, collocation=polish, time_limit=time_limit)
    if method == "icrs":
        if starts:
            warn("The search chooses its own starts, so --starts is unused. Add --method hybrid.")
        return ICRS(seed, points=elements + 1 if elements else ICRS.points, time_limit=time_limit)
    if seed is not None:
        warn("Collocation draws no random numbers, so --seed is unused. Add --method icrs.")
    return Collocation(elements, time_limit=time_limit, starts=starts)


@contextmanager
def _reporting(as_json: bool, out: Path | None = None) -> Iterator[None]:
    """End with a message and an exit status, in place of a traceback. `out` gets what there is."""
    try:
        yield
    except OcpError as error:
        failed, partial = isinstance(error, SolveError), error.solution
        click.echo(f"Error: {error}", err=True)
        if out and partial is not None:
            with _reporting(as_json=False):
                output.write_result(partial, out)
        if as_json:
            report = dict.fromkeys(["objective", "verified", "status", "method", "seconds"])
            report |= {"verified": False, "status": "failed" if failed else "bad_input"}
            if hasattr(partial, "summary"):
                report |= partial.summary()
            click.echo(output.to_json(report | {"error": str(error)}))
        sys.exit(FAILED if failed else BAD_INPUT)
