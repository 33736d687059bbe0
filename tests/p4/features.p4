// Every match kind and extern that the conformance suite needs, around a header of its own.
#include <core.p4>
#include <v1model.p4>

@controller_header("packet_in")
header packet_in_t { bit<16> ingress_port; }

@controller_header("packet_out")
header packet_out_t { bit<16> egress_port; }

header data_t { bit<8> kind; bit<8> a; bit<16> b; bit<32> address; bit<8> result; bit<8> copy; }

struct headers_t { packet_in_t packet_in; packet_out_t packet_out; data_t data; }
struct metadata_t { bit<2> colour; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) { 255: from_cpu; default: data; }
    }
    state from_cpu { packet.extract(hdr.packet_out); transition data; }
    state data { packet.extract(hdr.data); transition accept; }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_counter(CounterType.packets_and_bytes) acl_counter;
    direct_meter<bit<8>>(MeterType.packets) acl_meter;
    counter(4, CounterType.packets_and_bytes) seen;
    meter(4, MeterType.packets) policer;

    action mark(bit<8> value) { hdr.data.result = value; }
    action police() { acl_meter.read(hdr.data.result); }
    action only_default() { hdr.data.result = 0xdd; }

    table hosts {
        key = { hdr.data.a: exact; }
        actions = { mark; @defaultonly only_default; }
        default_action = only_default();
        size = 4;
    }
    table routes {
        key = { hdr.data.address: lpm; }
        actions = { mark; NoAction; }
        const default_action = NoAction();
    }
    table acl {
        key = { hdr.data.a: optional; hdr.data.b: range; hdr.data.address: ternary; }
        actions = { mark; police; NoAction; }
        counters = acl_counter;
        meters = acl_meter;
        support_timeout = true;
    }
    table fixed {
        key = { hdr.data.a: exact; }
        actions = { mark; }
        const entries = { 1: mark(11); 2: mark(22); }
    }

    apply {
        std.egress_spec = 255;
        if (hdr.data.kind == 1) { hosts.apply(); }
        if (hdr.data.kind == 2) { routes.apply(); }
        if (hdr.data.kind == 3) { acl.apply(); }
        if (hdr.data.kind == 4) { fixed.apply(); }
        if (hdr.data.kind == 5) { seen.count((bit<32>) hdr.data.a); }
        if (hdr.data.kind == 6) {
            policer.execute_meter((bit<32>) hdr.data.a, meta.colour);
            hdr.data.result = (bit<8>) meta.colour;
        }
        if (hdr.data.kind == 7) { std.mcast_grp = hdr.data.b; }
        if (hdr.data.kind == 8) { clone(CloneType.I2E, (bit<32>) hdr.data.b); }
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        hdr.packet_in.setValid();
        hdr.packet_in.ingress_port = 7;
        hdr.data.copy = (bit<8>) std.egress_rid;
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.packet_in); packet.emit(hdr.data); }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

V1Switch(Parse(), Nothing(), OurIngress(), OurEgress(), Nothing(), Deparse()) main;
