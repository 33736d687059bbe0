"""P4Runtime updates in a short form, for tests of the readers that make them."""

from finsy.proto import p4r

from tcamlab.core.p4runtime import extras
from tcamlab.testbed.formats.commands import Interpreter
from tests.support import own_program

FEATURES, SELECTOR, ROUTER = map(own_program, ("features", "selector", "router"))


def id_of(pipeline, alias):
    parts = (
        part for _, each in pipeline.p4info.ListFields() if hasattr(each, "add") for part in each
    )
    return next(each.preamble.id for each in parts if each.preamble.alias == alias)


def op_of(update):
    return p4r.Update.Type.Name(update.type).lower()


def key_of(entry):
    """The numbers of each field of a match, by the field's id."""

    def numbers(field):
        part = getattr(field, field.WhichOneof("field_match_type"))
        values = (getattr(part, each.name) for each in part.DESCRIPTOR.fields)
        return tuple(int.from_bytes(each) if isinstance(each, bytes) else each for each in values)

    return {field.field_id: numbers(field) for field in entry.match}


def arguments_of(action):
    return [int.from_bytes(each.value) for each in action.params]


def entry_of(update):
    """A table's update: its kind, its key or "default", and its action's arguments."""
    entry = update.entity.table_entry
    key = "default" if entry.is_default_action else key_of(entry)
    return op_of(update), key, arguments_of(entry.action.action)


def replication_of(update):
    """The update's kind, "group N" or "session N", and the port and instance of each replica."""
    engine = update.entity.packet_replication_engine_entry
    if engine.HasField("multicast_group_entry"):
        name = f"group {(entry := engine.multicast_group_entry).multicast_group_id}"
    else:
        name = f"session {(entry := engine.clone_session_entry).session_id}"
    return op_of(update), name, [(each.egress_port, each.instance) for each in entry.replicas]


def extra_of(update):
    return extras.unwrap(update.entity).model_dump(exclude_none=True)


class Commands:
    """Call it with BMv2's commands, one to a line. It gives the updates of the last."""

    def __init__(self, pipeline=FEATURES, handles=None):
        self.interpreter = Interpreter(pipeline, handles)

    def __call__(self, *lines):
        for line in lines:
            updates, self.handle = self.interpreter.translate(line.split())
        return updates
