// A router in the manner of a first P4 project: an LPM table, a TTL and a checksum. A miss punts.
#include <core.p4>
#include <v1model.p4>

@controller_header("packet_in")
header packet_in_t { bit<16> ingress_port; }

@controller_header("packet_out")
header packet_out_t { bit<16> egress_port; }

header link_t { bit<48> to; bit<48> from; bit<16> kind; }
header ip_t { bit<64> front; bit<8> ttl; bit<8> protocol; bit<16> sum; bit<32> from; bit<32> to; }

struct headers_t { packet_in_t packet_in; packet_out_t packet_out; link_t link; ip_t ip; }
struct metadata_t { }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) { 255: from_cpu; default: link; }
    }
    state from_cpu { packet.extract(hdr.packet_out); transition accept; }
    state link {
        packet.extract(hdr.link);
        transition select(hdr.link.kind) { 0x0800: ip; default: accept; }
    }
    state ip { packet.extract(hdr.ip); transition accept; }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action route(bit<48> mac, bit<9> port) {
        std.egress_spec = port;
        hdr.link.to = mac;
        hdr.ip.ttl = hdr.ip.ttl |-| 1;
    }
    action ask() { std.egress_spec = 255; }
    table routes {
        key = { hdr.ip.to: lpm; }
        actions = { route; ask; }
        default_action = ask();
    }
    apply {
        if (hdr.packet_out.isValid()) {
            std.egress_spec = (bit<9>) hdr.packet_out.egress_port;
        } else {
            routes.apply();
        }
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == 255) {
            hdr.packet_in.setValid();
            hdr.packet_in.ingress_port = (bit<16>) std.ingress_port;
        }
    }
}

control Sum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ip.isValid(),
                        { hdr.ip.front, hdr.ip.ttl, hdr.ip.protocol, hdr.ip.from, hdr.ip.to },
                        hdr.ip.sum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.packet_in); packet.emit(hdr.link); packet.emit(hdr.ip); }
}
control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

V1Switch(Parse(), Nothing(), OurIngress(), OurEgress(), Sum(), Deparse()) main;
