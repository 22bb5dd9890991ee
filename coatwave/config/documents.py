"""A user's TOML file, rewritten so that every line that did not change keeps its bytes."""

import codecs
import difflib
import os
import re
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import tomlkit

from _coatwave_errors import InputError
from coatwave.config.toml import MOST_BYTES, read_text
from coatwave.writing import replacing
from processing.text import decode, wide_encoding

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n)")


@dataclass(frozen=True)
class Document:
    path: Path
    data: bytes
    text: str  # as every command reads it

    @classmethod
    def read(cls, path: Path, kind: str) -> Self:
        data = bytes_of(path)  # first, so that a change in between is seen as one
        return cls(path, data, read_text(path, kind))

    def diff(self, text: str) -> list[str]:
        old, new = (one.removesuffix("\n").split("\n") for one in (self.text, text))
        return list(difflib.unified_diff(old, new, n=2, lineterm=""))[2:]

    def require_replaceable(self) -> None:
        if bytes_of(self.path) != self.data:
            raise InputError(
                f"{self.path} has changed on disk, so nothing was saved. Look at the changes "
                "again, and then save."
            )
        if not os.access(self.path, os.W_OK):
            raise InputError(f"{self.path} is read-only, so nothing was saved. Allow writing it.")

    def encoded(self, text: str) -> bytes:
        """`text` with this file's encoding, mark and line ends."""
        mark, encoding = _encoding_of(self.data)
        raw = self.data[len(mark) :].decode(encoding)
        body = raw.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
        pieces = _LINE_END.split(body)
        usual = Counter(pieces[1::2] or ["\n"]).most_common(1)[0][0]
        kept = list(zip(pieces[::2], [*pieces[1::2], usual], strict=True))
        new = text.split("\n")
        lines = [(_escaped(line, encoding), usual) for line in new]
        matcher = difflib.SequenceMatcher(None, self.text.split("\n"), new, autojunk=False)
        for before, after, count in matcher.get_matching_blocks():
            lines[after : after + count] = kept[before : before + count]
        joined = "".join(line + end for line, end in lines[:-1]) + lines[-1][0]
        data = mark + (joined + raw[len(body) :]).encode(encoding)
        if (
            tomlkit.parse(decode(data).replace("\xa0", " ")).unwrap()
            != tomlkit.parse(text).unwrap()
        ):
            raise InputError(f"{self.path} cannot hold these changes. Save it as UTF-8 first.")
        return data

    def replaced(self, text: str) -> "Document":
        data, target = self.encoded(text), self.path.resolve()  # a link stays a link
        with replacing(target) as draft:
            draft.write_bytes(data)
            shutil.copymode(target, draft)
        return Document(self.path, data, text)


def bytes_of(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(MOST_BYTES + 1)


def _encoding_of(data: bytes) -> tuple[bytes, str]:
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    for encoding in (_MARKS.get(mark) or wide_encoding(data) or "utf-8", "cp1252"):
        try:
            data[len(mark) :].decode(encoding)
        except UnicodeDecodeError:
            continue
        return mark, encoding
    return mark, "latin-1"


def _escaped(line: str, encoding: str) -> str:
    """A new name may have letters that a code page lacks, and TOML has escapes for them."""
    return "".join(c if c.encode(encoding, "ignore") else f"\\U{ord(c):08X}" for c in line)
