"""Where a packet's state lives in the generated code.

Everything is a local variable, which is the quickest thing that Python has. Header 3 is the one
integer `h3` with the flag `v3`, and `b3` holds its variable-length field if it has one. A field is
cut out of its header only where the program reads it. Metadata field 7 is `m7`, and exists only if
the program names it.
"""

from dataclasses import dataclass, field

from tcamlab.agent.engine.source import Json, unsupported

VALID = "$valid$"
MAX_FIELD_BITS = 1 << 16


@dataclass(frozen=True)
class Slot:
    """One field: bits `shift` and up of `variable`, or all of it if `shift` is None."""

    variable: str
    width: int
    shift: int | None = None
    signed: bool = False
    valid: str = "1"
    is_varbit: bool = False

    @property
    def ones(self) -> int:
        return (1 << self.width) - 1

    @property
    def bits(self) -> str:
        """An expression for the field as an unsigned number."""
        if self.is_varbit:
            return f"from_bytes({self.variable})"
        if self.shift is None:
            return self.variable
        shifted = f"{self.variable} >> {self.shift}" if self.shift else self.variable
        return f"({shifted} & {self.ones:#x})"

    @property
    def value(self) -> str:
        """An expression for the field's value, which may be negative if the field is signed."""
        if not self.signed:
            return self.bits
        sign = 1 << self.width - 1
        return f"(({self.bits} ^ {sign:#x}) - {sign:#x})"

    def assign(self, value: str) -> str:
        """Return a statement that stores the expression `value` in the field, cut to its width."""
        if self.is_varbit:
            raise unsupported("assigning a number to a varbit field")
        cut = f"{value} & {self.ones:#x}"
        if self.shift is None:
            return f"{self.variable} = {cut}"
        rest = f"{self.variable} & {~(self.ones << self.shift):#x}"
        return f"{self.variable} = {rest} | ({cut}) << {self.shift}"


@dataclass
class Header:
    """One header or metadata instance: its fields, and the code that refers to it."""

    number: int
    is_metadata: bool
    slots: dict[str, Slot] = field(default_factory=dict)
    size: int = 0
    """The length in bytes, not counting a variable-length field."""
    varbit_at: int | None = None
    max_size: int = 0
    union: list["Header"] = field(default_factory=list)

    @property
    def valid(self) -> str:
        """An expression that is true while the header is valid."""
        return "1" if self.is_metadata else f"v{self.number}"

    @property
    def variables(self) -> list[str]:
        """The names of the header's variables: its valid flag, its bits, and any varbit field."""
        if self.is_metadata:
            raise unsupported("treating metadata as a header")
        return [f"{letter}{self.number}" for letter in ("vh" if self.varbit_at is None else "vhb")]

    @property
    def length(self) -> str:
        """An expression for the header's length in bytes."""
        return str(self.size) if self.varbit_at is None else f"({self.size} + len(b{self.number}))"

    @property
    def encoded(self) -> str:
        """An expression for the header's bytes on the wire."""
        fixed = f"h{self.number}.to_bytes({self.size})"
        if self.varbit_at is None:
            return fixed
        return f"{fixed}[:{self.varbit_at}] + b{self.number} + {fixed}[{self.varbit_at}:]"

    @property
    def make_valid(self) -> list[str]:
        """Statements that make this header valid, and the others of its union invalid."""
        others = [f"{other.valid} = 0" for other in self.union if other is not self]
        return [*others, f"{self.valid} = 1"]


@dataclass(frozen=True)
class HeaderStack:
    """A header stack."""

    next: str
    """The name of the variable that counts the headers extracted so far."""
    headers: list[Header]


class Layout:
    """The variables that hold each header, stack, union and metadata field of a program."""

    def __init__(self, program: Json) -> None:
        self._metadata_fields = 0
        self.used_metadata: dict[str, Slot] = {}
        types = {kind["name"]: kind for kind in program["header_types"]}
        self.headers = {
            header["name"]: self._header(number, header, types[header["header_type"]])
            for number, header in enumerate(program["headers"])
        }
        by_id = {header["id"]: self.headers[header["name"]] for header in program["headers"]}
        self.stacks = {
            stack["name"]: HeaderStack(f"n{number}", [by_id[each] for each in stack["header_ids"]])
            for number, stack in enumerate(program.get("header_stacks", ()))
        }
        self.unions = {
            union["name"]: [by_id[each] for each in union["header_ids"]]
            for union in program.get("header_unions", ())
        }
        for members in self.unions.values():
            for member in members:
                member.union = members
        self._union_stacks = {
            stack["name"]: self._union_stack(f"u{number}", stack, program)
            for number, stack in enumerate(program.get("header_union_stacks", ()))
        }

    def stack(self, name: str, member: str | None = None) -> HeaderStack:
        """Return a stack of headers, or the stack of one member of a stack of unions."""
        return self.stacks[name] if member is None else self._union_stacks[name][member]

    def columns(self, name: str) -> list[HeaderStack]:
        """Return a header stack alone, or for a stack of unions, a stack for each member.

        Those stacks share one count.
        """
        return [self.stacks[name]] if name in self.stacks else [*self._union_stacks[name].values()]

    def slot(self, header: Header | str, name: str) -> Slot:
        """Return a field's slot. A metadata field is thereby marked as used."""
        if isinstance(header, str):
            header = self.headers[header]
        slot = header.slots[name]
        if header.is_metadata and name != VALID:
            self.used_metadata[slot.variable] = slot
        return slot

    def standard(self, name: str) -> str:
        """Return the variable of a field of standard_metadata, and mark it as used."""
        return self.slot("standard_metadata", name).variable

    def if_used(self, name: str) -> str | None:
        """Return the variable of a field of standard_metadata, or None if it is not used."""
        slot = self.headers["standard_metadata"].slots.get(name)
        return slot.variable if slot and slot.variable in self.used_metadata else None

    def set_if_used(self, name: str, value: str) -> list[str]:
        """Return the code that sets a field of standard_metadata: none if nothing reads it."""
        return [self.slot("standard_metadata", name).assign(value)] if self.if_used(name) else []

    def header_variables(self) -> list[str]:
        """Return the names of the variables of all packet headers and stack counts."""
        packet_headers = [header for header in self.headers.values() if not header.is_metadata]
        names = [name for header in packet_headers for name in header.variables]
        return names + [self.columns(name)[0].next for name in (*self.stacks, *self._union_stacks)]

    def _union_stack(self, count: str, declared: Json, program: Json) -> dict[str, HeaderStack]:
        by_id = {union["id"]: self.unions[union["name"]] for union in program["header_unions"]}
        kinds = {kind["name"]: kind["headers"] for kind in program["header_union_types"]}
        return {
            member: HeaderStack(
                count, [by_id[each][place] for each in declared["header_union_ids"]]
            )
            for place, (member, _) in enumerate(kinds[declared["union_type"]])
        }

    def _header(self, number: int, declared: Json, kind: Json) -> Header:
        header = Header(number, bool(declared["metadata"]), max_size=int(kind.get("max_length", 0)))
        if "length_exp" in kind:
            raise unsupported("P4_14 header length expressions")
        fixed = [int(each[1]) for each in kind["fields"] if each[1] != "*"]
        if not all(0 <= width <= MAX_FIELD_BITS for width in fixed):
            raise unsupported(f"fields wider than {MAX_FIELD_BITS} bits")
        shift = total = sum(fixed)
        header.size = total // 8
        for name, width, *flags in kind["fields"]:
            if any(flags[1:]):
                raise unsupported("P4_14 saturating fields")
            signed, is_varbit = bool(flags and flags[0]), width == "*"
            if header.is_metadata:
                self._metadata_fields += 1
                variable = f"{'bm' if is_varbit else 'm'}{self._metadata_fields}"
                slot = Slot(variable, 0 if is_varbit else int(width), None, signed, "1", is_varbit)
            elif is_varbit:
                if shift % 8:
                    raise unsupported("a varbit field that starts inside a byte")
                header.varbit_at = (total - shift) // 8
                slot = Slot(f"b{number}", 0, valid=header.valid, is_varbit=True)
            else:
                shift -= int(width)
                slot = Slot(f"h{number}", int(width), shift, signed, header.valid)
            header.slots[name] = slot
        if total % 8 and not header.is_metadata:
            raise unsupported("a header that is not a whole number of bytes")
        header.slots[VALID] = Slot(header.valid, 1)
        return header


def cleared(variables: list[str]) -> list[str]:
    """Return statements that reset these variables to zero, or to no bytes."""
    return [
        " = ".join([*names, empty])
        for empty, names in (
            ("0", [name for name in variables if not name.startswith("b")]),
            ('b""', [name for name in variables if name.startswith("b")]),
        )
        if names
    ]
