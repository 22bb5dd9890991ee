"""Write a GenICam device description, and find the registers in one."""

import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from xml.etree import ElementTree

from simulators.producer.models import FORMATS, Node, Value

_GUID = "00000000-0000-0000-0000-000000000001"
_ROOT = (
    '<RegisterDescription xmlns="http://www.genicam.org/GenApi/Version_1_1" '
    'ModelName="Virtual" VendorName="coatwave" StandardNameSpace="None" '
    'SchemaMajorVersion="1" SchemaMinorVersion="1" SchemaSubMinorVersion="0" '
    'MajorVersion="1" MinorVersion="0" SubMinorVersion="0" '
    f'ProductGuid="{_GUID}" VersionGuid="{_GUID}">'
)
_STRIDE = 8  # bytes between the values of a selected node


def _tags(**texts: object) -> str:
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in texts.items() if text != "")


def _named(tag: str, name: str, body: str) -> str:
    return f'<{tag} Name="{name}">{body}</{tag}>'


def describe(nodes: Mapping[str, Node]) -> str:
    """The XML. As on a real camera, values are cached, and locked while it streams."""
    parts = [
        _named("Category", "Root", "".join(_tags(pFeature=name) for name in nodes)),
        _named("Port", "Device", ""),
        _named("Integer", "TLParamsLocked", _tags(Value=0)),
    ]
    for address, (name, node) in zip(count(0x100, 0x100), nodes.items(), strict=False):
        parts += [*_feature(name, node, nodes), _register(name, node, address)]
    return "\n".join([_ROOT, *parts, "</RegisterDescription>"])


def _feature(name: str, node: Node, nodes: Mapping[str, Node]) -> Iterator[str]:
    lock, value = _tags(pIsLocked="TLParamsLocked"), _tags(pValue=f"{name}Reg")
    if node.value is None:
        yield _named("Command", name, value + _tags(CommandValue=1))
    elif isinstance(node.value, bool):
        yield _named("Boolean", name, lock + value)
    elif isinstance(node.value, str):
        entries = "".join(
            _named("EnumEntry", entry, _tags(Value=FORMATS.get(entry, index)))
            for index, entry in enumerate(node.entries)
        )
        selected = [_tags(pSelected=key) for key, other in nodes.items() if other.selector == name]
        yield _named("Enumeration", name, lock + entries + value + "".join(selected))
    else:
        whole = isinstance(node.value, int)
        most = _tags(Max=node.most)
        if isinstance(node.most, str):
            most = _tags(pMax=f"{name}Limit")
            variables = "".join(
                _named("pVariable", other.upper(), other + "Reg")
                for other in re.findall("[A-Za-z]+", node.most)
            )
            formula = variables + _tags(Formula=node.most.upper())
            yield _named("IntSwissKnife" if whole else "SwissKnife", f"{name}Limit", formula)
        rest = _tags(Inc=node.step) if whole else _tags(Unit=node.unit)
        body = lock + value + _tags(Min=node.least) + most + rest
        yield _named("Integer" if whole else "Float", name, body)


def _register(name: str, node: Node, address: int) -> str:
    real = isinstance(node.value, float)
    index = f'<pIndex Offset="{_STRIDE}">{node.selector}Reg</pIndex>' if node.selector else ""
    access = "WO" if node.value is None else "RW" if node.writable else "RO"
    rest = _tags(
        Length=8 if real else 4,
        AccessMode=access,
        pPort="Device",
        Cachable="NoCache" if node.selector else "WriteThrough",
        Endianess="BigEndian",
    )
    body = _tags(Address=address) + index + rest
    return _named("FloatReg" if real else "IntReg", f"{name}Reg", body)


@dataclass(frozen=True)
class Register:
    """Where a node's value lies, and how to read it."""

    address: int
    layout: struct.Struct
    entries: Mapping[str, int]
    boolean: bool

    def decode(self, data: bytes) -> Value:
        (number,) = self.layout.unpack(data)
        symbols = {code: symbol for symbol, code in self.entries.items()}
        return bool(number) if self.boolean else symbols.get(number, number)

    def encode(self, value: Value) -> bytes:
        return self.layout.pack(self.entries[value] if isinstance(value, str) else value)


def find_registers(xml: bytes) -> dict[str, Register]:
    """Every node that is simply a register. A selected one is named like `TriggerMode[Gating]`."""
    root = ElementTree.fromstring(xml)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    elements = {
        e.attrib["Name"]: e
        for e in root.iter()
        if e.get("Name") and len(e) and e.tag != "EnumEntry"
    }
    entries = {
        name: {
            entry.attrib["Name"]: int(entry.findtext("Value", ""), 0)
            for entry in element.findall("EnumEntry")
        }
        for name, element in elements.items()
    }
    found = {}
    for name, element in elements.items():
        source = elements.get(element.findtext("pValue", name), element)
        code = {("IntReg", "4"): "I", ("FloatReg", "8"): "d"}.get(
            (source.tag, source.findtext("Length", ""))
        )
        address = source.findtext("Address")
        if code is None or address is None or source.findtext("pPort") != "Device":
            continue
        order = ">" if source.findtext("Endianess") == "BigEndian" else "<"
        layout = struct.Struct(order + code)
        register = Register(int(address, 0), layout, entries[name], element.tag == "Boolean")
        if (selector := source.findtext("pIndex")) is None:
            found[name] = register
            continue
        for entry, index in entries.get(selector.removesuffix("Reg"), {}).items():
            found[f"{name}[{entry}]"] = replace(
                register, address=register.address + _STRIDE * index
            )
    return found
