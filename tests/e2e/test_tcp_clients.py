import contextlib
import gc
import os
import resource
import signal
import socket

from tests.support.daemon import eventually
from tests.support.upstream import silence
from tests.support.world import World


def test_replies_do_not_wait_for_the_client_to_acknowledge_earlier_ones():
    """The option is checked, not the time: without it, a second reply waits 40 ms for a delayed ACK."""
    with contextlib.closing(World(silence)) as world, socket.create_connection(world.address) as client:
        world.wait(0.1)
        (accepted,) = [
            each
            for each in gc.get_objects()
            if isinstance(each, socket.socket) and _peer_of(each) == client.getsockname()
        ]
        assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def _peer_of(sock):
    with contextlib.suppress(OSError):
        return sock.getpeername()


def test_idle_clients_leave_descriptors_for_the_store_and_for_new_clients(serve):
    daemon = serve(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)))
    with contextlib.ExitStack() as clients:
        daemon.process.send_signal(signal.SIGSTOP)  # So that it finds them all waiting at once.
        try:
            for _ in range(400):
                clients.enter_context(socket.create_connection((daemon.host, daemon.port), timeout=20))
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        assert daemon.ask("a.test", over_tcp=True).data == ["198.51.100.1"]
        assert len(os.listdir(f"/proc/{daemon.process.pid}/fd")) < 128
        eventually(lambda: daemon.stats()["entries"] == 1)
    assert len(daemon.log) == 1
