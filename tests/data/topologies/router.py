from mininet.node import Node
from mininet.topo import Topo


class Router(Node):
    def config(self, **options):
        super().config(**options)
        self.cmd("echo 1 > /proc/sys/net/ipv4/ip_forward")


class TwoSubnets(Topo):
    def build(self):
        router = self.addNode("r0", cls=Router, ip="192.168.1.1/24")
        for n in (1, 2):
            switch, gateway = self.addSwitch(f"s{n}"), f"192.168.{n}.1"
            self.addLink(switch, router, intfName2=f"r0-eth{n}", params2={"ip": f"{gateway}/24"})
            host = self.addHost(f"h{n}", ip=f"192.168.{n}.100/24", defaultRoute=f"via {gateway}")
            self.addLink(host, switch)
