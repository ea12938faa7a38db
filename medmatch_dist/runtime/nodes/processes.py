"""A node's worker processes, one for each core, which are replaced when they die.

Workers are processes and not threads, because many tasks spend most of their time in Python, where
only one thread of a process can run at a time.

The relay starts one fresh Python, the *starter*, and that starts the workers. On Linux it forks
them, so they share its imports and are all ready at once. The relay itself must not fork, since Ray
runs threads in it. Every process ends as soon as its parent does.
"""

import importlib
import multiprocessing
import os
import pickle
import selectors
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from types import ModuleType
from typing import Any, NamedTuple

from medmatch_dist.errors import RunError
from medmatch_dist.runtime.nodes.messages import PackedResult, PackedTask, pack_result, unpack_tasks
from medmatch_dist.runtime.pool import Worker
from medmatch_dist.runtime.versions import code_identity

_START_METHOD = "fork" if sys.platform == "linux" else "spawn"  # macOS's libraries cannot fork
_START_ATTEMPTS = 3  # failed starts in a row for each worker, before the node gives up
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_DIED = "The worker's process died. The usual cause is too little memory."


class Answer(NamedTuple):
    """A worker's packed `results`, which took it `seconds`, or else the cause of its `failure`."""

    results: Sequence[PackedResult] = ()
    seconds: float = 0.0
    failure: str | None = None


class WorkerProcesses:
    """The relay's side of its workers, which are numbered from 0.

    Args:
        cache_bytes: Each worker's budget for draws.
        modules: What to import before forking, because the tasks will need it.

    Attributes:
        idle: The workers that have started and have nothing to do.
    """

    def __init__(self, count: int, cache_bytes: int, modules: Sequence[str]) -> None:
        self.idle: set[int] = set()
        self.count, self._cache_bytes, self._modules = count, cache_bytes, modules
        self._selector = selectors.DefaultSelector()
        self._connections: dict[int, Connection] = {}
        self._markets_sent: dict[int, set[str]] = {}  # a worker is listed once it has started
        self._failed_starts = 0
        self._start(range(count))

    def send(self, worker: int, tasks: list[PackedTask], markets: Mapping[str, bytes]) -> None:
        """Give tasks to an idle worker, with those of the pickled `markets` that it lacks."""
        self.idle.remove(worker)
        new = {market for market, _, _ in tasks} - self._markets_sent[worker]
        self._markets_sent[worker] |= new
        message = pickle.dumps(({name: markets[name] for name in new}, tasks))
        with suppress(OSError):  # it has died, which `receive` will find
            self._connections[worker].send_bytes(message)

    def receive(self, timeout: float) -> list[tuple[int, Answer]]:
        """Wait until a worker answers, starts or dies, and return any answers and failures."""
        answers, dead = [], []
        for key, _ in self._selector.select(timeout):
            worker = key.data
            try:
                message = pickle.loads(self._connections[worker].recv_bytes())
            except (EOFError, OSError):
                dead.append(worker)
                continue
            self.idle.add(worker)
            if worker not in self._markets_sent:
                self._note_start(worker, message)
                continue
            answer = Answer(*message)
            if answer.failure is not None:  # it may have failed in reading a market
                self._markets_sent[worker].clear()
            answers.append((worker, answer))
        if dead:
            answers += [(w, Answer(failure=_DIED)) for w in dead if w in self._markets_sent]
            self._replace(dead)
        return answers

    def close(self) -> None:
        """End the workers, each when it has finished what it is doing."""
        self._selector.close()
        for connection in self._connections.values():
            connection.close()

    def _note_start(self, worker: int, identity: dict[str, str]) -> None:
        if identity != code_identity():
            raise RunError(
                "The installed code changed during the run, and a new worker could give other "
                "numbers. Do not edit or upgrade medmatch while it runs."
            )
        self._markets_sent[worker], self._failed_starts = set(), 0

    def _replace(self, dead: list[int]) -> None:
        for worker in dead:
            self._selector.unregister(self._connections[worker])
            self._connections.pop(worker).close()
            self.idle.discard(worker)
            self._failed_starts += self._markets_sent.pop(worker, None) is None
        if self._failed_starts >= _START_ATTEMPTS * self.count:
            raise OSError("The node's worker processes die as they start. It may lack memory.")
        self._start(dead)

    def _start(self, workers: Iterable[int]) -> None:
        sockets = []
        for worker in workers:
            near, far = socket.socketpair()
            self._connections[worker] = Connection(near.detach())
            self._selector.register(self._connections[worker], selectors.EVENT_READ, worker)
            sockets.append(far)
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
        starter = multiprocessing.get_context("spawn").Process(
            target=_start_workers, args=(sockets, self._cache_bytes, self._modules, _START_METHOD)
        )
        with _without_main_module():
            starter.start()
        for far in sockets:
            far.close()


@contextmanager
def _without_main_module() -> Iterator[None]:
    """Hide the main module, which multiprocessing would import again in the new process.

    In a relay that module is Ray's, and the workers have no use for Ray.
    """
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _start_workers(
    sockets: list[socket.socket], cache_bytes: int, modules: Sequence[str], method: str
) -> None:
    """The starter's whole life: start a worker on each socket, and wait for them to end."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's to handle
    is_forking = method == "fork"
    if is_forking:
        for module in modules:
            with suppress(ImportError):  # a task that needs it will fail, and say why
                importlib.import_module(module)
        code_identity()  # it is computed once, and the workers inherit it
    context: Any = multiprocessing.get_context(method)
    workers = []
    while sockets:
        own = sockets.pop()
        inherited = sockets if is_forking else []
        workers.append(context.Process(target=_serve, args=(own, inherited, cache_bytes)))
        workers[-1].start()
        own.close()
    _end_with_parent()
    for worker in workers:
        worker.join()


def _serve(own: socket.socket, inherited: list[socket.socket], cache_bytes: int) -> None:
    """A worker's whole life: answer the relay's messages until the connection is closed."""
    for other in inherited:  # or the relay would not notice the death of that socket's worker
        other.close()
    _end_with_parent()
    connection, worker = Connection(own.detach()), Worker(cache_bytes)
    with suppress(EOFError, OSError):
        connection.send_bytes(pickle.dumps(code_identity()))
        while True:
            answer = _answer(worker, connection.recv_bytes())
            connection.send_bytes(pickle.dumps(tuple(answer)))


def _answer(worker: Worker, message: bytes) -> Answer:
    try:
        pickled, packed = pickle.loads(message)
        markets = {name: pickle.loads(market) for name, market in pickled.items()}
        tasks = unpack_tasks(packed)
        began = time.perf_counter()
        results = worker.run(markets, tasks)
        return Answer(list(map(pack_result, results)), time.perf_counter() - began)
    except Exception:
        return Answer(failure=traceback.format_exc())


def _end_with_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
