"""Learning where hosts are, and carrying whatever is not an IPv4 flow.

Nothing is ever flooded between switches. A broadcast goes from the controller straight to every
port with hosts, so loops in the topology do no harm.
"""

from collections.abc import Iterator, Sequence

from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Command, Forget, Host, Learn, PacketIn, Port, Remember, Send
from tcamlab.controller.view.network import View
from tcamlab.core import frames

_NO_ADDRESS = "0.0.0.0"
_OUR_MAC = "02:74:63:61:6d:00"
_MAX_PROBES = 1024
_PROBE_AFTER, _FORGET_AFTER = 5, 8  # minutes with no packet-in and no flow


class HostTracker(BuiltIn):
    """The app that learns where hosts are, answers ARP, and delivers what no flow carries."""

    tick_s = 60

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        for packet in packets:
            headers = packet.headers
            if headers.ether_type == frames.TYPE_LLDP or not headers.eth_src:
                continue
            if not net.is_edge(packet.switch, packet.port):
                continue
            arp = frames.parse_arp(packet.frame, headers)
            address = arp.sender_ip if arp else headers.ipv4_src
            here = Host(address, headers.eth_src, Port(packet.switch, packet.port))
            if not arp and is_routed(headers, net):
                yield from _deliver(packet, net)
                continue
            if address not in ("", _NO_ADDRESS) and net.hosts.get(address) != here:
                yield Learn(here)
                yield from _announce_new_mac(net.hosts.get(address), here, net)
            if ("silent", address) in net.shared:
                yield Remember(("silent", address), None)
            if arp and arp.operation == frames.ARP_REQUEST:
                yield from _answer_arp(packet, arp, net)
            elif headers.ipv4_dst not in net.hosts and headers.eth_dst != _OUR_MAC:
                yield from _deliver(packet, net)

    def on_topology(self, net: View) -> Iterator[Command]:
        """Probe by ARP for unknown hosts that the switches' rules mention, as after a restart."""
        missing = [address for address in net.flows.addresses() if address not in net.hosts]
        for address in missing[:_MAX_PROBES]:
            probe = frames.arp_request(_OUR_MAC, _NO_ADDRESS, address)
            yield from (Send(*port, probe) for port in net.edge_ports())

    def on_tick(self, net: View) -> Iterator[Command]:
        """Ask a host that has long been silent whether it is there, and forget it if it is not."""
        busy = net.flows.addresses()
        for ip, host in net.hosts.items():
            minutes = 0 if ip in busy else net.shared.get(("silent", ip), 0) + 1
            yield Remember(("silent", ip), minutes if 0 < minutes <= _FORGET_AFTER else None)
            if minutes > _FORGET_AFTER:
                yield Forget(ip)
            elif minutes > _PROBE_AFTER and net.is_connected(host.port.switch):
                yield Send(*host.port, frames.arp_request(_OUR_MAC, _NO_ADDRESS, ip))


def is_routed(headers: frames.Headers, net: View) -> bool:
    """True if a host that acts as an IP router has forwarded this packet, or is to forward it.

    No flow's rule could tell its two legs apart, so it is carried by its MAC addresses.
    """
    return bool(headers.ipv4_dst) and any(
        (known := net.hosts_by_mac.get(mac)) and known.ip != ip and _mac_of(ip, net) != mac
        for mac, ip in ((headers.eth_src, headers.ipv4_src), (headers.eth_dst, headers.ipv4_dst))
    )


def _mac_of(ip: str, net: View) -> str | None:
    return net.hosts[ip].mac if ip in net.hosts else None


def _answer_arp(packet: PacketIn, arp: frames.Arp, net: View) -> Iterator[Command]:
    if arp.sender_ip == arp.target_ip:
        return  # an announcement: since we answer every request, only we need to hear it
    wanted = net.hosts.get(arp.target_ip)
    if wanted is None:
        yield from _deliver(packet, net)
    elif wanted.mac != arp.sender_mac:
        yield Send(packet.switch, packet.port, frames.arp_reply(packet.frame, arp, wanted.mac))
        # Probe the target too: with a new MAC address, it would hear nothing, and stay silent.
        if net.is_connected(wanted.port.switch):
            yield Send(*wanted.port, frames.arp_request(_OUR_MAC, _NO_ADDRESS, wanted.ip))


def _announce_new_mac(before: Host | None, host: Host, net: View) -> Iterator[Command]:
    """Send a gratuitous ARP to the other hosts if this host's MAC address has changed.

    We do not pass on hosts' own announcements, so the others would keep the old address.
    """
    if before and before.mac != host.mac:
        announcement = frames.arp_request(host.mac, host.ip, host.ip)
        yield from (Send(*port, announcement) for port in net.edge_ports() if port != host.port)


def _deliver(packet: PacketIn, net: View) -> Iterator[Command]:
    """Send a packet straight to its host, or to every port with hosts if that one is unknown."""
    host = net.hosts_by_mac.get(packet.headers.eth_dst)
    reachable = net.distances(packet.switch)
    for port in [host.port] if host else net.edge_ports():
        if port != (packet.switch, packet.port) and port.switch in reachable:
            yield Send(*port, packet.frame)
