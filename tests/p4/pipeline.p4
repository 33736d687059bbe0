// A ternary, an LPM and an exact table in a row, with no CPU port. It tells hits from misses, and
// changes the packet before and after each. So it meets no contract of the software layer's.
#include <core.p4>
#include <v1model.p4>

header link_t { bit<48> to; bit<48> from; bit<16> kind; }
header ip_t { bit<64> front; bit<8> ttl; bit<24> rest; bit<32> from; bit<32> to; }
struct headers_t { link_t link; ip_t ip; }
struct metadata_t { bit<8> hop; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start { packet.extract(hdr.link); packet.extract(hdr.ip); transition accept; }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action drop() { mark_to_drop(std); }
    action tag(bit<8> value) { hdr.link.from[7:0] = value; }
    action via(bit<8> hop) { meta.hop = hop; }
    action send(bit<9> port) { std.egress_spec = port; }

    table acl { key = { hdr.ip.to: ternary; } actions = { tag; } }
    table routes { key = { hdr.ip.to: lpm; } actions = { via; } default_action = via(9); }
    table hops { key = { meta.hop: exact; } actions = { send; drop; } default_action = drop(); }

    apply {
        hdr.ip.ttl = hdr.ip.ttl - 1;
        if (!acl.apply().hit) { hdr.link.to[7:0] = 0xee; }
        routes.apply();
        hops.apply();
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply { hdr.link.to[15:8] = (bit<8>) std.ingress_port; }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.link); packet.emit(hdr.ip); }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

V1Switch(Parse(), Nothing(), OurIngress(), OurEgress(), Nothing(), Deparse()) main;
