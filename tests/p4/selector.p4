// An action profile and a digest: the engine refuses them, and on BMv2 they pass through.
#include <core.p4>
#include <v1model.p4>

header data_t { bit<8> key; }
struct headers_t { data_t data; }
struct metadata_t { }
struct seen_t { bit<8> key; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start { packet.extract(hdr.data); transition accept; }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action send(bit<9> port) { std.egress_spec = port; }
    action_profile(16) members;
    table choose {
        key = { hdr.data.key: ternary; }
        actions = { send; }
        implementation = members;
    }
    apply {
        choose.apply();
        digest<seen_t>(1, { hdr.data.key });
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply { }
}
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr.data); } }
control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

V1Switch(Parse(), Nothing(), OurIngress(), OurEgress(), Nothing(), Deparse()) main;
