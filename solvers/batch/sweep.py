"""Many runs of one function: here or on an executor, and resumable from a folder."""

import io
import traceback
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass
from os import PathLike
from typing import Any
from uuid import uuid4

import cloudpickle

from ...timeseries.errors import ModelError, OcpError, warn
from .. import progress, threads
from .store import Store


@dataclass(frozen=True)
class Failure:
    """Stands in a sweep's results for a case that raised an error. It is false in a condition."""

    case: Any
    error: str
    traceback: str = ""

    def __bool__(self) -> bool:
        return False

    def __repr__(self) -> str:
        return f"Failure({self.case!r}, {self.error!r})"


def sweep(
    function: Callable[[Any], Any],
    cases: Iterable | Mapping,
    executor: Executor | None = None,
    store: str | PathLike | None = None,
) -> Any:
    """`function(case)` for each case, as a list in their order, or a dictionary if they are one.

    A case that raises gives a `Failure` and a warning. With a `store`, a folder, each result is
    saved as it arrives, and a later sweep runs only the cases that the folder lacks. The arguments
    of a `functools.partial` count as a part of each case.
    """
    if not callable(function) or isinstance(cases, str) or not isinstance(cases, Iterable):
        raise ModelError("Write ocp.sweep(function, cases), with a list or dictionary of cases.")
    listed = list(cases.values() if isinstance(cases, Mapping) else cases)
    known_by = cases if isinstance(cases, Mapping) else listed
    folder = None if store is None else Store(store, function, known_by)
    results = folder.read() if folder else {}
    waiting = {k: case for k, case in enumerate(listed) if k not in results}
    with progress.showing():
        for k, result in run_cases(function, waiting, executor):
            results[k] = result
            if folder and not isinstance(result, Failure):
                folder.write(k, result)
    ordered = [results[k] for k in range(len(listed))]
    if failures := [result for result in ordered if isinstance(result, Failure)]:
        warn(
            f"{len(failures)} of {len(listed)} cases failed, and have an ocp.Failure for a result. "
            f"The first is {failures[0].case!r}: {failures[0].error}"
        )
    return dict(zip(cases, ordered, strict=True)) if isinstance(cases, Mapping) else ordered


def run_cases(
    function: Callable, cases: Mapping[Any, Any], executor: Executor | None
) -> Iterator[tuple[Any, Any]]:
    """Each case's key and result, as they arrive."""
    if executor is None:
        for done, (key, case) in enumerate(cases.items()):
            with progress.within(f"Run {done + 1} of {len(cases)}"):
                result = _call(function, case)
            yield key, result
        return
    futures = _submit(function, cases, executor)
    try:
        progress.report(f"0 of {len(cases)} runs done")
        for done, future in enumerate(as_completed(futures), 1):
            key = futures[future]
            try:
                result = cloudpickle.loads(future.result())
            except Exception as error:  # such as a worker that died
                result = _failure(cases[key], error)
            progress.report(f"{done} of {len(cases)} runs done")
            yield key, result
    finally:
        for future in futures:
            future.cancel()


def _submit(function: Callable, cases: Mapping[Any, Any], executor: Any) -> dict[Future, Any]:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"{executor!r} is not an executor. Give one such as "
            "concurrent.futures.ProcessPoolExecutor(), or a Dask client."
        )
    try:
        packed = {key: _pack((function, case)) for key, case in cases.items()}
    except Exception as error:
        raise ModelError(
            f"The work cannot be sent to the executor ({error}). Open files and connections "
            "inside the function, or leave the executor out."
        ) from error
    # Dask runs calls with the same arguments only once, so each gets a ticket of its own.
    return {executor.submit(_call_packed, task, uuid4().hex): key for key, task in packed.items()}


class _Pickler(cloudpickle.Pickler):
    """Rules are mostly lambdas, and Pyomo.DAE keeps weak references. Pickle takes neither."""

    def reducer_override(self, part: Any) -> Any:
        if type(part) is weakref.ref and part() is not None:
            return _weakly, (part(),)
        return super().reducer_override(part)


def _weakly(target: Any) -> weakref.ref:
    return weakref.ref(target)


def _pack(value: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _call_packed(task: bytes, ticket: str) -> bytes:
    with threads.exclusive:  # rebuilding a Pyomo model is no safer than building one
        function, case = cloudpickle.loads(task)
    with progress.hidden():
        return _pack(_call(function, case))


def _call(function: Callable, case: Any) -> Any:
    token = progress.sweeping.set(True)
    try:
        return function(case)
    except Exception as error:
        return _failure(case, error)
    finally:
        progress.sweeping.reset(token)


def _failure(case: Any, error: Exception) -> Failure:
    text = str(error) if isinstance(error, OcpError) else f"{type(error).__name__}: {error}"
    return Failure(case, text, "".join(traceback.format_exception(error)))
