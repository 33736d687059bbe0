// Const entries with counters and meters, signed values, and a translated type.
#include <core.p4>
#include <v1model.p4>

@p4runtime_translation("tcamlab/port", 32)
type bit<16> port_t;

@controller_header("packet_in")
header packet_in_t { port_t ingress_port; }
@controller_header("packet_out")
header packet_out_t { port_t egress_port; }
header data_t { bit<8> kind; bit<8> a; bit<16> b; bit<32> address; int<8> result; bit<8> copy; }
struct headers_t { packet_in_t packet_in; packet_out_t packet_out; data_t data; }
struct metadata_t { }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start { packet.extract(hdr.packet_out); packet.extract(hdr.data); transition accept; }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_counter(CounterType.packets) hits;
    direct_meter<bit<8>>(MeterType.packets) policer;
    register<int<8>>(2) cells;

    action mark(int<8> value) { hdr.data.result = value; policer.read(hdr.data.copy); }
    table fixed {
        key = { hdr.data.a: ternary; }
        actions = { mark; }
        const entries = { 1: mark(4); 0 &&& 0xfc: mark(5); _: mark(6); }
        counters = hits;
        meters = policer;
    }
    action bump(int<8> value) { hdr.data.result = hdr.data.result + value; }
    table open { key = { hdr.data.a: exact; } actions = { bump; } default_action = bump(-1); }

    apply {
        std.egress_spec = 255;
        if (hdr.data.kind == 1) { fixed.apply(); }
        if (hdr.data.kind == 2) { open.apply(); }
        if (hdr.data.kind == 3) { cells.read(hdr.data.result, 0); cells.write(1, -3); }
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply { hdr.packet_in = { (port_t) 7 }; }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.packet_in); packet.emit(hdr.data); }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

V1Switch(Parse(), Nothing(), OurIngress(), OurEgress(), Nothing(), Deparse()) main;
