from tcamlab.controller import DROP, App, Install, Remember, rule


class ScanBlocker(App):
    def on_packets(self, packets, net):
        for packet in packets:
            source, target = packet.headers.ipv4_src, packet.headers.ipv4_dst
            if source and target not in net.hosts:
                tries = net.shared.get(("tries", source), 0) + 1
                yield Remember(("tries", source), tries % 10)
                if tries == 10:
                    block = rule(DROP, priority=5000, ipv4_src=source, idle_timeout_s=30)
                    yield Install(packet.switch, block)
