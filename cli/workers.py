"""Where searches and many runs do their work: here, in processes, or on a Dask cluster."""

import signal
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..gains_store.errors import InputError, extra
from .options import bounded

if TYPE_CHECKING:  # That module needs scipy, which `replay` starts sooner without.
    from ..gains_store.recursion import Mapper

_CONNECT_SECONDS = 10


def add_workers(parser: ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--jobs", type=bounded(int, 1, 256), default=1, metavar="N", help="processes to work in")
    add("--scheduler", metavar="ADDRESS", help="work on the Dask cluster with this scheduler")


def add_runs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("many runs").add_argument
    add("--each", action="store_true", help="each file is a run of its own")
    add("--by", metavar="COLUMN", help="each value of this column is a run of its own")
    add_workers(parser)


@contextmanager
def run_options(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """The keywords of `replay` and `fit` for the options of `add_runs`."""
    has_workers = arguments.scheduler or arguments.jobs > 1
    if has_workers and not (arguments.each or arguments.by):
        raise InputError("--jobs and --scheduler share out runs, so they need --each or --by")
    with executor(arguments) as workers:
        yield {"each": arguments.each, "by": arguments.by, "executor": workers}


@contextmanager
def executor(arguments: Namespace) -> Iterator[Executor | None]:
    """The workers that the options ask for, or None to work in this process."""
    if arguments.scheduler:
        with extra("dask", "--scheduler"):
            from distributed import Client
        try:
            client: Any = Client(arguments.scheduler, timeout=_CONNECT_SECONDS)  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler: {error}") from None
        with client:
            yield client.get_executor(pure=False)
    elif arguments.jobs > 1:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        context = get_context("spawn")
        pool = ProcessPoolExecutor(arguments.jobs, context, _ignore_interrupts)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def mapper(workers: Executor | None) -> "Mapper":
    return map if workers is None else workers.map


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the terminal's group, but only the parent is to act on it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
