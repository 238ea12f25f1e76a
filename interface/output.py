"""What the command line prints and writes."""

import json
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .estimators.fitting.result import Fit
from .solvers import progress
from .solvers.problem.solution import Solution
from .timeseries import files
from .timeseries.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def to_json(report: Any) -> str:
    """Strict JSON, which has null in place of NaN and infinity."""
    return json.dumps(_finite(report), indent=2, allow_nan=False)


def summary(result: Any) -> dict[str, Any]:
    """A result's own summary; a plain simulation has only its end to tell."""
    if hasattr(result, "summary"):
        return result.summary()
    return {"status": "finished", "final_time": result.final_time}


def write_result(result: Trajectory | Fit, folder: Path, report: dict | None = None) -> None:
    """Write a result's table, summary and figure, and the file that `ocp.load` reads."""
    kind = {Solution: "solution", Fit: "fit"}.get(type(result), "run")
    result.save(folder / f"{kind}.ocp")
    files.write_csv(folder / "trajectory.csv", result.to_frame())
    files.write_text(folder / "summary.json", to_json(report or summary(result)) + "\n")
    use_no_screen()
    write_figure(result.plot(), folder / "trajectory.png")


def write_comparison(table: Any, folder: Path) -> None:
    """Write a comparison's table, summary and figure, and the trajectory behind each row."""
    import pandas as pd

    files.write_csv(folder / "comparison.csv", table.to_frame())
    files.write_text(folder / "summary.json", to_json(table.summary()) + "\n")
    if results := table.typical if table.KEY == "method" else table.runs:
        frames = {label: result.to_frame() for label, result in results.items()}
        joined = pd.concat(frames, names=[table.KEY]).reset_index(0, allow_duplicates=True)
        files.write_csv(folder / "trajectory.csv", joined)
        use_no_screen()
        write_figure(table.plot(), folder / "comparison.png")


def use_no_screen() -> None:
    """Draw figures without opening windows."""
    import matplotlib

    matplotlib.use("agg")


def write_figure(figure: "Figure", path: Path) -> None:
    """Write a figure as PNG."""
    with files.atomic(path) as file:
        figure.savefig(file, format="png", dpi=120)


@contextmanager
def working() -> Iterator[None]:
    """Keep standard output for the result: progress, warnings and a study's prints go aside."""
    aside = _descriptor_aside()
    with warnings.catch_warnings(record=True) as caught, aside, redirect_stdout(sys.stderr):
        try:
            with progress.showing(delay=0):
                yield
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                click.echo(f"Warning: {message}", err=True)


@contextmanager
def _descriptor_aside() -> Iterator[None]:
    # Pyomo's log and compiled libraries hold standard output itself, not sys.stdout.
    stream, saved = sys.stdout, os.dup(1)
    stream.flush()
    os.dup2(2, 1)
    try:
        yield
    finally:
        stream.flush()
        os.dup2(saved, 1)
        os.close(saved)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
