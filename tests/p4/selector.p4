// Action profiles, a digest, a value set, a custom CRC, a register and a clone. All goes to the CPU.
#include <core.p4>
#include <v1model.p4>

header data_t { bit<8> key; bit<16> flow; bit<32> result; }
header extra_t { bit<8> mark; }
struct headers_t { data_t data; extra_t extra; }
struct metadata_t { }
struct seen_t { bit<8> key; bit<16> flow; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    value_set<bit<16>>(2) special;

    state start {
        packet.extract(hdr.data);
        transition select(hdr.data.flow) { special: extra; default: accept; }
    }
    state extra { packet.extract(hdr.extra); transition accept; }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action mark(bit<32> value) { hdr.data.result = value; }

    action_profile(16) members;
    action_selector(HashAlgorithm.crc16, 64, 16) ways;
    register<bit<32>>(100) cells;

    table choose {
        key = { hdr.data.key: ternary; }
        actions = { mark; }
        implementation = members;
    }
    table spread {
        key = { hdr.data.key: exact; hdr.data.flow: selector; }
        actions = { mark; }
        implementation = ways;
    }

    apply {
        std.egress_spec = 255;
        if (!choose.apply().hit) { spread.apply(); }
        if (hdr.extra.isValid()) { hdr.data.result = (bit<32>) hdr.extra.mark; }
        if (hdr.data.key == 100) { digest<seen_t>(1, { hdr.data.key, hdr.data.flow }); }
        if (hdr.data.key == 101) {
            hash(hdr.data.result, HashAlgorithm.crc32_custom, 32w0,
                 { hdr.data.flow, hdr.data.result }, 33w0x100000000);
        }
        if (hdr.data.key == 102) { clone(CloneType.I2E, 5); }
        if (hdr.data.key == 103) { cells.write((bit<32>) hdr.data.flow, hdr.data.result); }
        if (hdr.data.key == 104) { cells.read(hdr.data.result, (bit<32>) hdr.data.flow); }
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply { }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.data); packet.emit(hdr.extra); }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) { apply { } }

V1Switch(Parse(), Nothing(), OurIngress(), OurEgress(), Nothing(), Deparse()) main;
