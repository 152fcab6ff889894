"""Running points on Dask."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import Any

from drivers.support.errors import InputError, RadioError
from testbed.campaign.points import Point, pack, read_inputs, run_packed
from testbed.experiment.loading import input_files


@contextmanager
def _script_not_rerun() -> Iterator[None]:
    """A spawned worker runs the caller's script again, unless that is named as a package's __main__ is."""
    script = sys.modules["__main__"]
    spec, script.__spec__ = getattr(script, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        script.__spec__ = spec


def _deaf_to_ctrl_c(start: Callable[..., Any], **options: Any) -> Any:
    """A terminal interrupts every process of a command. Workers inherit a mask, and are left for us to end."""
    if not hasattr(signal, "pthread_sigmask"):
        return start(**options)
    resource_tracker.ensure_running()  # which would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        return start(**options)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def on_dask(points: list[Point], workers: int | None, scheduler: str | None) -> Iterator[tuple[Point, dict[str, Any]]]:
    """Yield each point's outcome as it ends."""
    try:
        import cryptography  # noqa: F401
        import dask
        from distributed import Client, KilledWorker, LocalCluster, as_completed
    except ImportError as error:
        raise InputError(
            "A sweep on several processes needs Dask. In the project's folder, run: pip install '.[sweep]'"
        ) from error
    with ExitStack() as cleanup:
        cleanup.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "4GB"}))
        if scheduler:
            try:
                client = cleanup.enter_context(Client(scheduler, timeout=8))
            except (OSError, ValueError) as error:
                raise RadioError(
                    f"No Dask scheduler answers at {scheduler}. Start one, or leave --scheduler out."
                ) from error
        else:
            cleanup.enter_context(_script_not_rerun())
            # The scheduler opens an HTTP port even without a dashboard; it stays on loopback, and serves nothing.
            cleanup.enter_context(
                dask.config.set({f"distributed.{each}.http.routes": [] for each in ("scheduler", "worker")})
            )
            options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            cluster = _deaf_to_ctrl_c(
                LocalCluster,
                n_workers=workers or min(len(points), dask.system.CPU_COUNT),
                threads_per_worker=1,
                host="127.0.0.1",
                security=True,  # TLS with a key that is made now, or any user of this computer could run code there
                dashboard_address=None,
                scheduler_kwargs=options,
                silence_logs=logging.CRITICAL,
            )
            client = cleanup.enter_context(Client(cleanup.enter_context(cluster)))
        shipped: dict[tuple[object, ...], Any] = {}
        futures = {}
        for point in points:
            assert point.experiment
            files = input_files(point.experiment)
            if tuple(files) not in shipped:  # as a task of its own, so that it travels once and outlives any worker
                shipped[tuple(files)] = client.submit(dict, list(read_inputs(files).items()), pure=False)
            arguments = pack(point.experiment), shipped[tuple(files)], point.with_curves
            futures[client.submit(run_packed, *arguments, pure=False)] = point
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except KilledWorker:
                yield futures[future], {"error": "The worker died on this point each time that it was tried."}
            except Exception as error:
                raise RadioError(
                    f"The cluster failed ({error!r}). Its workers need this package; run again to resume."
                ) from error
