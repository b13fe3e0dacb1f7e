"""Reads a program's wait for DNS from the packets on loopback, so that its own slowness is left out."""

import socket
import struct
import threading
import time
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.rcode
import dns.reversename

from bench.programs.clients import PROGRAMS

ETH_P_ALL, ETH_P_IP, SO_RCVBUFFORCE, SO_TIMESTAMPNS, SYN = 3, 0x0800, 33, 35, 2
BY_ADDRESS = {address: program for program in PROGRAMS for address in program.addresses}
BY_NAME = {f".{program.name}.": program for program in PROGRAMS}
BY_NAME |= {f".{dns.reversename.from_address(address)}": program for address, program in BY_ADDRESS.items()}


class Packet(NamedTuple):
    """A DNS message, or with none, the start of a TCP connection."""

    at: float
    source: tuple
    destination: tuple
    message: dns.message.Message | None

    @property
    def question(self):
        return self.message.question[0]

    def program(self):
        """The program whose name or address it concerns, if any."""
        if self.message is None:
            return BY_ADDRESS.get(self.destination[0])
        name = f".{self.question.name}".lower()
        return next((program for part, program in BY_NAME.items() if part in name), None)

    def __str__(self):
        path = "{}#{} > {}#{}".format(*self.source, *self.destination)
        if self.message is None:
            return f"{path} connects"
        if not self.message.flags & dns.flags.QR:
            return f"{path} {self.question}?"
        records = [f"{rrset.rdtype.name} ttl={rrset.ttl}" for rrset in self.message.answer]
        return f"{path} {self.question} {dns.rcode.to_text(self.message.rcode())} {' '.join(records)}"


class Tap:
    """Collects the packets to and from the given UDP ports, with the kernel's time stamps."""

    def __init__(self, ports):
        self._packets = {program: [] for program in PROGRAMS}
        self._ports = set(ports)
        self._read_until = 0

    def start(self):
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_ALL))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
        threading.Thread(target=self._collect, daemon=True).start()

    def catch_up(self):
        """Wait until every packet so far has been read, by sending one more to the discard port."""
        now = time.time()
        with socket.socket(type=socket.SOCK_DGRAM) as marker:
            while self._read_until < now:
                marker.sendto(b"", ("127.0.0.1", 9))
                time.sleep(0.02)

    def seen(self, program, since):
        own = (packet for packet in self._packets[program] if packet.at >= since)
        return sorted(own, key=lambda packet: packet.at)

    def _collect(self):
        while True:
            data, [(_, _, stamp)], _, (_, protocol, direction, *_) = self._socket.recvmsg(8192, 64)
            if direction != socket.PACKET_OUTGOING:  # Loopback shows each packet going out and coming in.
                seconds, nanoseconds = struct.unpack("ll", stamp)
                at = seconds + nanoseconds / 1e9
                self._keep(at, data, protocol == ETH_P_IP)
                self._read_until = at

    def _keep(self, at, data, is_ipv4):
        if is_ipv4:
            family, kind, hosts, body = socket.AF_INET, data[9], (data[12:16], data[16:20]), data[20:]
        else:
            family, kind, hosts, body = socket.AF_INET6, data[6], (data[8:24], data[24:40]), data[40:]
        ports = struct.unpack_from("!HH", body)
        ends = [(socket.inet_ntop(family, host), port) for host, port in zip(hosts, ports, strict=True)]
        if kind == socket.IPPROTO_TCP and body[13] == SYN:
            self._file(Packet(at, *ends, None))
        elif kind == socket.IPPROTO_UDP and self._ports.intersection(ports):
            try:
                message = dns.message.from_wire(body[8:])
            except dns.exception.DNSException:
                return
            if message.question:
                self._file(Packet(at, *ends, message))

    def _file(self, packet):
        if program := packet.program():
            self._packets[program].append(packet)


def seconds_waited(packets, resolver, ended):
    """For how long one program had any question open.

    A question is open from a query until the resolver next replies to it. If the program connects or ends
    before that, it has stopped waiting.
    """
    total, open_questions, previous = 0, set(), 0
    for packet in packets:
        if packet.at > ended:
            break
        total += packet.at - previous if open_questions else 0
        previous = packet.at
        if packet.message is None:
            open_questions.clear()
            continue
        question, is_reply = str(packet.question).lower(), packet.message.flags & dns.flags.QR
        if packet.destination == resolver and not is_reply:
            open_questions.add(question)
        elif packet.source == resolver and is_reply:
            open_questions.discard(question)
    return total + (ended - previous if open_questions else 0)
