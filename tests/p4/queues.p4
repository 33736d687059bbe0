// Forwards by address, takes a packet's priority from its source, and reports the queue that it met
// in its source MAC. A meter polices whatever `policed` names.
#include <core.p4>
#include <v1model.p4>

header link_t { bit<48> to; bit<8> found; bit<8> left; bit<32> waited; bit<16> kind; }
header ip_t { bit<96> front; bit<32> from; bit<32> to; }
struct headers_t { link_t link; ip_t ip; }
struct metadata_t { bit<2> colour; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.link);
        transition select(hdr.link.kind) { 0x0800: ip; default: accept; }
    }
    state ip { packet.extract(hdr.ip); transition accept; }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_meter<bit<2>>(MeterType.packets) policer;

    action drop() { mark_to_drop(std); }
    action send(bit<9> port) { std.egress_spec = port; }
    action rank(bit<3> priority) { std.priority = priority; }
    action police() { policer.read(meta.colour); }

    table routes { key = { hdr.ip.to: lpm; } actions = { send; drop; } default_action = drop(); }
    table ranks { key = { hdr.ip.from: exact; } actions = { rank; } }
    table policed { key = { hdr.ip.from: exact; } actions = { police; } meters = policer; }

    apply {
        routes.apply();
        ranks.apply();
        policed.apply();
        if (meta.colour != 0) { drop(); }
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        hdr.link.found = (bit<8>) std.enq_qdepth;
        hdr.link.left = (bit<8>) std.deq_qdepth;
        hdr.link.waited = std.deq_timedelta;
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.link); packet.emit(hdr.ip); }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

V1Switch(Parse(), Nothing(), OurIngress(), OurEgress(), Nothing(), Deparse()) main;
