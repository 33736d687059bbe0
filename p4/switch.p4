// The tcamlab switch: a ternary table that plays the TCAM, a small one for detours, and a CPU port.
//
// Run `make p4` after any change here, and commit p4/compiled/ with it.

#include <core.p4>
#include <v1model.p4>

typedef bit<9> port_t;

const port_t CPU_PORT = 255;
const port_t TO_TABLE = 510;  // a packet-out for this port meets the tables, as a port's packet does

const bit<16> TYPE_IPV4 = 0x0800;
const bit<16> TYPE_VLAN = 0x8100;
const bit<16> TYPE_QINQ = 0x88a8;
const bit<16> TYPE_TUNNEL = 0x88b5;  // IEEE 802's two EtherTypes for local experiments
const bit<16> TYPE_PROXY = 0x88b6;
const bit<8> PROTO_TCP = 6;
const bit<8> PROTO_UDP = 17;

@controller_header("packet_in")
header packet_in_t {
    port_t ingress_port;
    bit<7> padding;
}

@controller_header("packet_out")
header packet_out_t {
    port_t egress_port;
    bit<7> padding;
}

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

// Follows the Ethernet header, from the switch that encapsulates to the one that decapsulates.
header tunnel_t {
    bit<32> label;
    bit<32> versions;
    bit<16> ether_type;
}

// A miss goes to a proxy as this header and then the whole frame.
header to_proxy_t {
    bit<96> addresses;
    bit<16> ether_type;
    bit<16> ingress_port;
}

// A proxy's packet-out has the same form, and its first 14 bytes parse as Ethernet.
header from_proxy_t {
    bit<16> egress_port;
}

header vlan_t {
    bit<3>  pcp;
    bit<1>  dei;
    bit<12> vid;
    bit<16> ether_type;
}

header ipv4_t {
    bit<4>  version;
    bit<4>  ihl;
    bit<8>  tos;
    bit<16> total_length;
    bit<16> identification;
    bit<3>  flags;
    bit<13> fragment_offset;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ipv4_options_t {
    varbit<320> options;
}

// TCP and UDP both begin with their ports, and the table needs no more of either.
header ports_t {
    bit<16> src;
    bit<16> dst;
}

struct headers_t {
    packet_in_t    packet_in;
    packet_out_t   packet_out;
    to_proxy_t     to_proxy;
    ethernet_t     ethernet;
    from_proxy_t   from_proxy;
    tunnel_t       tunnel;
    vlan_t         outer_vlan;
    vlan_t         inner_vlan;
    ipv4_t         ipv4;
    ipv4_options_t ipv4_options;
    ports_t        ports;
}

struct metadata_t {
    bit<16> ether_type;  // of the payload, behind the tunnel header and any VLAN tags
    bit<32> versions;    // a bit for each consistent update that this packet follows
    port_t  proxy_port;
}

parser SwitchParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                    inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) {
            CPU_PORT: from_cpu;
            default: ethernet;
        }
    }

    state from_cpu {
        packet.extract(hdr.packet_out);
        transition select(hdr.packet_out.egress_port) {
            TO_TABLE: ethernet;
            default: accept;
        }
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        meta.ether_type = hdr.ethernet.ether_type;
        transition select(meta.ether_type) {
            TYPE_IPV4: ipv4;
            TYPE_TUNNEL: tunnel;
            TYPE_VLAN: outer_vlan;
            TYPE_QINQ: outer_vlan;
            TYPE_PROXY: from_proxy;
            default: accept;
        }
    }

    state from_proxy {
        packet.extract(hdr.from_proxy);
        transition accept;
    }

    state tunnel {
        packet.extract(hdr.tunnel);
        meta.ether_type = hdr.tunnel.ether_type;
        transition select(meta.ether_type) {
            TYPE_IPV4: ipv4;
            TYPE_VLAN: outer_vlan;
            TYPE_QINQ: outer_vlan;
            default: accept;
        }
    }

    state outer_vlan {
        packet.extract(hdr.outer_vlan);
        meta.ether_type = hdr.outer_vlan.ether_type;
        transition select(meta.ether_type) {
            TYPE_IPV4: ipv4;
            TYPE_VLAN: inner_vlan;
            default: accept;
        }
    }

    state inner_vlan {
        packet.extract(hdr.inner_vlan);
        meta.ether_type = hdr.inner_vlan.ether_type;
        transition select(meta.ether_type) {
            TYPE_IPV4: ipv4;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl) {
            5: transport;
            0 &&& 0xc: accept;  // lengths 0 to 4 are malformed: no ports to find
            4: accept;
            default: ipv4_options;
        }
    }

    state ipv4_options {
        packet.extract(hdr.ipv4_options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        transition transport;
    }

    state transport {
        // Only the first fragment holds the ports.
        transition select(hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (0, PROTO_TCP): ports;
            (0, PROTO_UDP): ports;
            default: accept;
        }
    }

    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }
}

control SwitchIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".tcam_counter")
    direct_counter(CounterType.packets_and_bytes) tcam_counter;

    @name(".forward")
    action forward(port_t port) {
        std.egress_spec = port;
    }

    @name(".drop")
    action drop() {
        mark_to_drop(std);
    }

    @name(".punt")
    action punt() {
        std.egress_spec = CPU_PORT;
    }

    // Enter a tunnel, or change to another.
    @name(".encap")
    action encap(port_t port, bit<32> label) {
        std.egress_spec = port;
        bit<16> inner = hdr.tunnel.isValid() ? hdr.tunnel.ether_type : hdr.ethernet.ether_type;
        hdr.tunnel.setValid();
        hdr.tunnel.label = label;
        hdr.tunnel.versions = meta.versions;
        hdr.tunnel.ether_type = inner;
        hdr.ethernet.ether_type = TYPE_TUNNEL;
    }

    // Leave the tunnel, if in one.
    @name(".decap")
    action decap(port_t port) {
        std.egress_spec = port;
        hdr.ethernet.ether_type =
            hdr.tunnel.isValid() ? hdr.tunnel.ether_type : hdr.ethernet.ether_type;
        hdr.tunnel.setInvalid();
    }

    @name(".to_proxy")
    action to_proxy(port_t port) {
        std.egress_spec = port;
        hdr.to_proxy.setValid();
        hdr.to_proxy.addresses = 0;
        hdr.to_proxy.ether_type = TYPE_PROXY;
        hdr.to_proxy.ingress_port = (bit<16>) std.ingress_port;
    }

    @name(".reroute")
    action reroute(port_t port) {
        std.egress_spec = port;
    }

    @name(".configure")
    action configure(bit<32> versions, port_t proxy_port) {
        meta.versions = versions;
        meta.proxy_port = proxy_port;
    }

    // No key, so not a TCAM: its default entry is a register that one write sets. That write is
    // what switches a consistent update on.
    @name(".settings")
    table settings {
        actions = { configure; }
        default_action = configure(0, CPU_PORT);
    }

    // A field of a header that the packet lacks reads as zero.
    @name(".tcam")
    table tcam {
        key = {
            std.ingress_port   : ternary @name("ingress_port");
            hdr.ethernet.src   : ternary @name("eth_src");
            hdr.ethernet.dst   : ternary @name("eth_dst");
            meta.ether_type    : ternary @name("ether_type");
            hdr.ipv4.src       : ternary @name("ipv4_src");
            hdr.ipv4.dst       : ternary @name("ipv4_dst");
            hdr.ipv4.protocol  : ternary @name("ip_proto");
            hdr.ports.src      : ternary @name("l4_src");
            hdr.ports.dst      : ternary @name("l4_dst");
            hdr.tunnel.label   : ternary @name("label");
            meta.versions      : ternary @name("versions");
        }
        actions = { forward; drop; punt; encap; decap; to_proxy; }
        default_action = punt();
        counters = tcam_counter;
        support_timeout = true;
        size = 131072;  // the agent holds the table to its profile's size
    }

    // Consulted after `encap`, so that one write turns every flow that names a port. It shares
    // the TCAM's entries and costs, and is empty unless the fabric has a failure to mend.
    @name(".detours")
    table detours {
        key = {
            std.egress_spec  : ternary @name("port");
            hdr.tunnel.label : ternary @name("label");
        }
        actions = { reroute; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 16384;
    }

    apply {
        if (hdr.packet_out.isValid() && hdr.packet_out.egress_port != TO_TABLE) {
            std.egress_spec = hdr.packet_out.egress_port;
        } else {
            settings.apply();
            if (hdr.from_proxy.isValid() && std.ingress_port == meta.proxy_port) {
                std.egress_spec = (port_t) hdr.from_proxy.egress_port;
                hdr.ethernet.setInvalid();
                hdr.from_proxy.setInvalid();
            } else {
                if (hdr.tunnel.isValid()) {
                    meta.versions = hdr.tunnel.versions;
                }
                switch (tcam.apply().action_run) {
                    encap: { detours.apply(); }
                }
            }
        }
    }
}

control SwitchEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == CPU_PORT) {
            hdr.packet_in.setValid();
            hdr.packet_in.ingress_port = std.ingress_port;
            hdr.packet_in.padding = 0;
        }
    }
}

control SwitchDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.packet_in);
        packet.emit(hdr.to_proxy);
        packet.emit(hdr.ethernet);
        packet.emit(hdr.from_proxy);
        packet.emit(hdr.tunnel);
        packet.emit(hdr.outer_vlan);
        packet.emit(hdr.inner_vlan);
        packet.emit(hdr.ipv4);
        packet.emit(hdr.ipv4_options);
        packet.emit(hdr.ports);
    }
}

// The switch changes no IPv4 field, so it has no checksum to verify or update.
control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

V1Switch(SwitchParser(), NoChecksum(), SwitchIngress(), SwitchEgress(), NoChecksum(),
         SwitchDeparser()) main;
