// Every primitive, key kind and packet path, each chosen by table entries, for generated tests.
#include <core.p4>
#include <v1model.p4>

header link_t { bit<48> to; bit<48> from; bit<16> kind; }
header data_t { bit<8> a; bit<8> b; bit<16> c; int<16> d; bit<3> e; bit<13> f; bit<32> g; bit<16> sum; }
header tag_t { bit<7> value; bit<1> last; bit<8> more; }
header blob_t { varbit<32> bits; }
header_union either_t { tag_t small; data_t large; }
struct headers_t { link_t link; data_t data; tag_t[3] tags; blob_t blob; either_t either; }
struct metadata_t {
    @field_list(1) bit<8> kept;
    bit<8> lost;
    @field_list(1) bit<2> rounds;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.link);
        packet.extract(hdr.data);
        transition select(hdr.data.e) { 0: tags; 1: blob; 2 &&& 6: ahead; 4: checked; default: accept; }
    }
    state tags {
        packet.extract(hdr.tags.next);
        transition select(hdr.tags.last.last) { 0: tags; default: accept; }
    }
    state blob { packet.extract(hdr.blob, (bit<32>) hdr.data.a[2:0] * 8); transition accept; }
    state ahead { transition select(packet.lookahead<bit<1>>()) { 0: small; default: large; } }
    state small { packet.extract(hdr.either.small); transition accept; }
    state large { packet.advance(8); packet.extract(hdr.either.large); transition accept; }
    state checked { verify(hdr.data.a[0:0] == 0, error.NoMatch); transition accept; }
}

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply { verify_checksum(hdr.data.b[0:0] == 1, { hdr.data.c }, hdr.data.sum, HashAlgorithm.csum16); }
}

control OurIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<16>>(4) cells;
    counter(2, CounterType.packets) seen;
    meter(2, MeterType.packets) policer;

    action add(bit<8> x) { hdr.data.a = hdr.data.a + x; hdr.data.c = hdr.data.c * (bit<16>) x - 7; }
    action saturate(bit<8> x) { hdr.data.a = hdr.data.a |-| x; hdr.data.d = hdr.data.d |+| (int<16>) hdr.data.c; }
    action shift(bit<8> x) { hdr.data.g = hdr.data.g << x[4:0] ^ hdr.data.g >> hdr.data.a; hdr.data.d = hdr.data.d >> x[3:0]; }
    action slice(bit<8> x) { hdr.data.c = x[3:0] ++ hdr.data.f[11:0]; hdr.data.g[20:13] = ~x; }
    action compare(int<8> x) { hdr.data.b = hdr.data.d < (int<16>) x ? 8w1 : (bit<8>) (bit<16>) -hdr.data.d; }
    action hashes(bit<8> x) {
        hash(hdr.data.c, HashAlgorithm.crc16, (bit<16>) x, { hdr.data.e, hdr.data.f, hdr.data.g }, 17w1000);
        hash(hdr.data.g, HashAlgorithm.crc32, 32w0, { hdr.link.to, hdr.data.a }, 33w0x100000000);
        hash(hdr.data.b, HashAlgorithm.identity, 8w1, { hdr.data.a }, (bit<9>) x + 1);
        hash(hdr.data.sum, HashAlgorithm.xor16, 16w0, { hdr.link.from }, 17w0x10000);
    }
    action remember(bit<8> x) {
        cells.write((bit<32>) x[1:0], hdr.data.c);
        cells.read(hdr.data.sum, (bit<32>) x[1:0]);
        seen.count((bit<32>) x[0:0]);
        policer.execute_meter(0, hdr.data.b);
        random(hdr.data.a, x, x);
    }
    action push(bit<7> x) { hdr.tags.push_front(1); hdr.tags[0] = { x, 0, hdr.data.a }; }
    action pop() { hdr.tags.pop_front(2); }
    action swap(bit<7> x) { hdr.either.small = { x, 1, 0 }; hdr.tags[2] = hdr.tags[0]; }
    action strip() { hdr.blob.setInvalid(); hdr.tags[1].setInvalid(); }
    action note(bit<8> x) { meta.kept = x; meta.lost = x; }

    action send(bit<9> port) { std.egress_spec = port; }
    action drop() { mark_to_drop(std); }
    action flood(bit<9> group) { std.mcast_grp = (bit<16>) group; }
    action copy(bit<9> session) { clone_preserving_field_list(CloneType.I2E, (bit<32>) session, 1); }
    action cut(bit<4> x) { truncate(20 + (bit<32>) x); }
    action again() { meta.rounds = meta.rounds + 1; resubmit_preserving_field_list(1); }
    action leave() { exit; }

#define WORK actions = { add; saturate; shift; slice; compare; hashes; remember; push; pop; swap; strip; note; }
#define WAYS actions = { send; drop; flood; copy; cut; again; leave; }
    table by_exact { key = { hdr.data.e: exact; hdr.tags[0].isValid(): exact; } WORK }
    table by_lpm { key = { hdr.data.g: lpm; } WORK }
    table by_ternary { key = { hdr.data.c: ternary; hdr.data.d: ternary; } WORK }
    table by_range { key = { hdr.data.f: range; hdr.data.e: optional; } WORK }
    table by_mask { key = { hdr.data.a & 0x35: range @name("a"); hdr.data.b[5:4]: exact; } WORK }
    table first_way { key = { hdr.data.b: ternary; } WAYS }
    table second_way { key = { hdr.link.from: lpm; } WAYS }

    apply {
        std.egress_spec = 2;
        hdr.link.to[7:0] = (bit<8>) std.instance_type ^ meta.kept ^ meta.lost << 4;
        hdr.link.to[9:8] = (bit<1>) (std.parser_error != error.NoError) ++ std.checksum_error;
        if (by_exact.apply().miss) { hdr.link.to[15:10] = 1; }
        switch (by_lpm.apply().action_run) { add: { by_ternary.apply(); } default: { by_range.apply(); } }
        by_mask.apply();
        if (meta.rounds < 1) { first_way.apply(); second_way.apply(); }
    }
}

control OurEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action drop() { mark_to_drop(std); }
    action copy(bit<9> session) { meta.rounds = 2; clone_preserving_field_list(CloneType.E2E, (bit<32>) session, 1); }
    action around() { meta.rounds = 2; recirculate_preserving_field_list(1); }
    action cut(bit<4> x) { truncate(24 + (bit<32>) x); }
    action pass(bit<1> x) { }
    table way { key = { hdr.link.kind: ternary; } actions = { drop; copy; around; cut; pass; } }

    apply {
        hdr.link.from = (bit<8>) std.instance_type ++ (bit<8>) std.egress_rid ++ meta.kept ++ meta.lost
            ++ (bit<16>) std.packet_length;
        if (meta.rounds < 2 && std.instance_type != 5) { way.apply(); }
    }
}

control Sum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.data.a[0:0] == 1, { hdr.data.c, hdr.data.g }, hdr.link.kind, HashAlgorithm.csum16);
        update_checksum_with_payload(hdr.data.a[1:1] == 1, { hdr.data.c }, hdr.data.sum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), Verify(), OurIngress(), OurEgress(), Sum(), Deparse()) main;
