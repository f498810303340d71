"""Batch work on a Dask cluster, with results in the order asked for."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from skymodel.errors import InputError

# How long to wait for the scheduler, and then for a first worker, which may still be starting.
_PATIENCE_S = 20
# Enough items are submitted ahead to keep every thread busy, and no more, since their results wait in memory.
_QUEUED_PER_THREAD = 3


class Cluster:
    """A connection to a Dask cluster, through a `distributed.Client`. `cluster_at` makes one."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield `work(item)` for each of the items, in their order.

        `work` is sent once, since it may carry star catalogues and calibration frames. It is sent as a task and not as
        scattered data, so that the scheduler can send it again when a worker dies.

        Raises:
            InputError: Workers die again and again on the same item.
        """
        from distributed import KilledWorker

        client = self._client
        pending = deque[Any]()
        work_future = client.submit(_Opaque(work).unwrap, pure=False)
        max_pending = _QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 1)
        try:
            for item in items:
                pending.append(client.submit(_apply, work_future, _Opaque(item), pure=False))
                if len(pending) > max_pending:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except KilledWorker:
            raise InputError("the cluster's workers keep dying on this work; give each more memory") from None


class _Opaque:
    """Hides a value from Dask, which searches plain arguments and takes any string in them for the name of a task."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def unwrap(self) -> Any:
        return self._content


def _apply(work: Callable[[Any], Any], item: _Opaque) -> Any:
    return work(item.unwrap())


@contextmanager
def cluster_at(address: str) -> Iterator[Cluster]:
    """Connect to the Dask scheduler at `address` for the length of the block.

    Raises:
        InputError: Dask is not installed, the scheduler does not answer or has no workers, or a worker lacks this
            version of Ravenwatch.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; in Ravenwatch's folder, run `pip install '.[cluster]'`") from None
    try:
        client = Client(address, timeout=_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: does not answer ({error}); give what `dask scheduler` prints"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_S)
        except TimeoutError:
            raise InputError(
                f"--scheduler {address}: has no workers; start some with `dask worker {address}`"
            ) from None
        for worker, worker_version in client.run(version, "ravenwatch", on_error="return").items():
            if worker_version != version("ravenwatch"):
                raise InputError(f"the worker at {worker} lacks Ravenwatch {version('ravenwatch')}; install it there")
        yield Cluster(client)
