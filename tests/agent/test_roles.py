"""Roles: P4Runtime 1.5, section 5."""

import pytest
from finsy.proto import U128, p4r, stratum

from tcamlab.core.errors import Code, RpcError, WriteError
from tests.agent.text_session import entry, host, session
from tests.support import until

pytestmark = pytest.mark.live


class Player:
    def __init__(self, device, name, **limits):
        self.name, self.heard, self.packets = name, [], []
        bid = p4r.MasterArbitrationUpdate(device_id=1, election_id=U128.encode(1))
        bid.role.name = name
        if limits:
            bid.role.config.Pack(stratum.P4RoleConfig(**limits))
        device.open_stream(self).send(p4r.StreamMessageRequest(arbitration=bid))

    def on_message(self, message):
        (self.packets if message.HasField("packet") else self.heard).append(message)

    def on_end(self, error):
        self.heard.append(error)

    async def insert(self, s, *texts):
        request = p4r.WriteRequest(device_id=1, role=self.name, election_id=U128.encode(1))
        for text in texts:
            request.updates.add(type="INSERT", entity=s.entity(text))
        await s.device.write(request)


async def test_each_role_has_a_primary_and_keeps_to_its_own_tables(target):
    async with session(target) as s:
        guard = Player(s.device, "guard", exclusive_p4_ids=[s.ids["acl"]])
        watcher = Player(s.device, "watcher", receives_packet_ins=True)
        await until(lambda: guard.heard and watcher.heard)
        assert (guard.heard[0].arbitration.status.code, s.client.is_primary) == (0, True)
        assert guard.heard[0].arbitration.role.name == "guard"
        with pytest.raises(WriteError) as failure:
            await guard.insert(s, entry("acl", "priority: 1", 1), host(r"\1", 1))
        assert [e and e.code for e in failure.value.results] == [None, Code.PERMISSION_DENIED]
        await s.must("INSERT", host(r"\1", 1))
        read = p4r.ReadRequest(device_id=1, role="guard", entities=[s.entity("table_entry { }")])
        assert [e.table_entry.table_id for e in await s.device.read(read)] == [s.ids["acl"]]
        await s.result(1, 1)
        await until(lambda: watcher.packets)
        assert not guard.packets


async def test_a_role_that_nobody_has_had_is_not_found(target):
    async with session(target) as s:
        with pytest.raises(RpcError) as failure:
            await s.device.write(p4r.WriteRequest(device_id=1, role="x", election_id={"low": 1}))
        assert failure.value.code is Code.NOT_FOUND
