"""Running the trials: on this machine's cores, or on a Dask cluster. Either gives them back in their own order."""

import logging
import re
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from functools import cache
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from controller.wording import counted, quoted
from msmpc import __version__
from msmpc.verification.campaign import Campaign
from msmpc.verification.cores import on_cores
from msmpc.verification.stress.trials import StressTrial, run_stress
from msmpc.verification.trial import TrialFigures, run_trial
from protocol.errors import InputError, MsmpcError

CLUSTER_SECONDS = 10.0  # for the scheduler to answer, and again for a first worker

Finished = TrialFigures | list[StressTrial]  # what one closed loop gives

_ADDRESS = re.compile(r"((tcp|tls|wss?|ucx)://)?([\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5})", re.ASCII)
_alone = threading.Lock()


def run_trials(
    campaign: Campaign,
    count: int,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> list[Finished]:
    """Run a loop of stress trials for each of the campaign's corners, and then ``count`` ordinary trials."""
    finished: list[Finished] = []
    count += len(campaign.corners)
    calls, jobs = ((number, campaign) for number in range(count)), min(jobs or cpu_count(), count)
    source = on_cores(_run_loop, calls, jobs) if scheduler is None else _on_cluster(campaign, count, scheduler)
    with closing(source):
        for trial in source:
            finished.append(trial)
            if progress is not None:
                progress(f"{len(finished):,} of {counted(count, 'loop')}", len(finished) / count)
    return finished


@cache
def _thread_pools() -> ThreadpoolController:
    """Find the loaded BLAS libraries, once, since that takes as long as a short trial."""
    return ThreadpoolController()


@contextmanager
def quiet_and_repeatable() -> Iterator[None]:
    """Run loops with one thread in BLAS, since more would let the rounding vary, and without the rig's messages.

    Both settings are the whole process's, so loops in threads take turns.
    """
    logger = logging.getLogger("msmpc")
    with _alone, _thread_pools().limit(limits=1):
        disabled, logger.disabled = logger.disabled, True
        try:
            yield
        finally:
            logger.disabled = disabled


def _run_loop(number: int, campaign: Campaign) -> Finished:
    corners = len(campaign.corners)
    with quiet_and_repeatable():
        return run_stress(campaign, number) if number < corners else run_trial(campaign, number - corners)


def _on_cluster(campaign: Campaign, count: int, address: str) -> Generator[Finished]:
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler: this needs Dask. Install it with `pip install 'msmpc[cluster]'`.") from error

    with _connect(distributed, address) as client:
        _check_workers(client, address)
        try:
            shared = client.scatter([campaign], hash=False)[0]
            for future in client.map(_run_loop, range(count), campaign=shared, pure=False):
                yield future.result()
        except (distributed.KilledWorker, CancelledError, OSError, RuntimeError, ImportError) as error:
            raise MsmpcError(
                f"{address}: the cluster did not finish the trials ({type(error).__name__}). Look in its logs, and "
                "check that the scheduler and the workers still run, and that all of them can import msmpc."
            ) from error


def _connect(distributed: Any, address: str) -> Any:
    remedy = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
    # Given a malformed address, Dask hangs as it closes; given none, it starts a cluster of its own.
    if not (match := _ADDRESS.fullmatch(address)) or not 0 < int(match["port"]) < 65536:
        raise InputError(f"--scheduler: {quoted(address)} is not an address. {remedy}")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs tracebacks of what is reported here
    try:
        return distributed.Client(address, timeout=CLUSTER_SECONDS, set_as_default=False)
    except (OSError, RuntimeError) as error:
        raise MsmpcError(f"{address}: no Dask scheduler answers. {remedy}") from error


def _check_workers(client: Any, address: str) -> None:
    """Refuse a cluster with no worker, or with another version of msmpc, which could give other figures."""

    def version() -> str:  # nested, so that it travels as code and runs where msmpc is absent
        try:
            import msmpc
        except ImportError:
            return "no msmpc"
        return f"msmpc {msmpc.__version__}"

    try:
        client.wait_for_workers(1, timeout=CLUSTER_SECONDS)
    except TimeoutError as error:
        raise MsmpcError(
            f"{address}: the scheduler has no workers. Start some with `dask worker {address}`."
        ) from error
    for worker, found in client.run(version).items():
        if found != f"msmpc {__version__}":
            raise MsmpcError(f"{address}: the worker at {worker} has {found}. Install msmpc {__version__} there.")
