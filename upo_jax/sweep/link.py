"""A host's connection to `jax.distributed`, run as a process of its own, which ends with its parent.

JAX aborts a process whose coordinator dies, swallows its SIGTERM, and lets no Ctrl-C in while it waits for hosts.
Here all that befalls only this process. It passes calls from a pipe to the coordinator's key-value store, for which
JAX has no public name: this is the one file that reaches inside JAX, and only for several hosts.
"""

import os
import pickle
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

# JAX would end all hosts once one has been silent for this many seconds. A sweep judges that itself, and goes on.
_FOR_EVER = 10**8
# A coordinator that is not yet listening is tried again after this many seconds.
_PAUSE = 0.1


def own_client() -> Any:
    """Return the key-value store of this process, if it has called `jax.distributed.initialize`."""
    from jax._src import distributed

    return distributed.global_state.client


def _refuse_taken_port(address: str) -> None:
    """The coordinator would crash, or share the port with another sweep's."""
    name, _, port = address.rpartition(":")
    name = "" if name == "[::]" else name.strip("[]")
    try:
        socket.create_server((name, int(port)), family=socket.AF_INET6 if ":" in name else socket.AF_INET).close()
    except OSError as error:
        raise RuntimeError(f"host 0 cannot listen on port {port}: {os.strerror(error.errno or 0)}") from None


def _await_coordinator(address: str) -> None:
    """After each refusal gRPC waits longer, from a second up to two minutes. The parent keeps the deadline."""
    name, _, port = address.rpartition(":")
    while True:
        try:
            return socket.create_connection((name.strip("[]"), int(port))).close()
        except ConnectionRefusedError:
            time.sleep(_PAUSE)
        except (OSError, ValueError):  # gRPC knows further kinds of address, and reports the faults
            return None


def _join(options: dict[str, Any]) -> tuple[int, int]:
    from jax._src import distributed
    from jax._src.lib import _jax

    serve, connect = _jax.get_distributed_runtime_service, _jax.get_distributed_runtime_client

    def served(address: str, *arguments: Any, **settings: Any) -> Any:
        _refuse_taken_port(address)
        return serve(address, *arguments, **settings | {"recoverable": True})  # a host that was killed may come back

    def connected(address: str, *arguments: Any, **settings: Any) -> Any:
        """Floats do not compress, and trying takes as long as computing them."""
        _await_coordinator(address)
        return connect(address, *arguments, **settings | {"use_compression": False})

    _jax.get_distributed_runtime_service, _jax.get_distributed_runtime_client = served, connected  # type: ignore
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(**options, heartbeat_timeout_seconds=_FOR_EVER)
    return distributed.global_state.process_id, distributed.global_state.num_processes


def _main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    replies, worker = os.fdopen(os.dup(1), "wb"), ThreadPoolExecutor(1)
    os.dup2(2, 1)

    def answer(name: str, *arguments: Any) -> None:
        try:
            reply = None, (_join if name == "join" else getattr(own_client(), name))(*arguments)
        except Exception as error:
            reply = str(error), None  # type: ignore[assignment]
        pickle.dump(reply, replies)
        replies.flush()

    try:
        while True:
            worker.submit(answer, *pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # JAX's shutdown would wait for every host


if __name__ == "__main__":
    _main()
