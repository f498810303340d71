"""Batch work on a Dask cluster, with results in the order asked for."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from skymodel.errors import InputError

_PATIENCE_S = 20
_QUEUED_PER_THREAD = 3


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`work` is sent once, since it may carry star catalogues and calibration frames.

        It is a task and not scattered data, so that the scheduler can send it again when a worker dies.
        """
        from distributed import KilledWorker

        client = self._client
        pending = deque[Any]()
        shared = client.submit(_Parcel(work).opened, pure=False)
        ahead = _QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 1)
        try:
            for item in items:
                pending.append(client.submit(_do, shared, _Parcel(item), pure=False))
                if len(pending) > ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except KilledWorker:
            raise InputError("the cluster's workers keep dying on this work; give each more memory") from None


class _Parcel:
    """Dask looks inside plain arguments, and takes any string in them for the name of a task."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def opened(self) -> Any:
        return self._content


def _do(work: Callable[[Any], Any], item: _Parcel) -> Any:
    return work(item.opened())


@contextmanager
def cluster_at(address: str) -> Iterator[Cluster]:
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
        for worker, theirs in client.run(version, "ravenwatch", on_error="return").items():
            if theirs != version("ravenwatch"):
                raise InputError(f"the worker at {worker} lacks Ravenwatch {version('ravenwatch')}; install it there")
        yield Cluster(client)
