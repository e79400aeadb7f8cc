"""One partition of an exported tape: a folder with a file for each record and filemark."""

import re
from pathlib import Path


class FormatError(Exception):
    """The tape is not as docs/reference/format.md says."""


def require(condition: bool, complaint: str) -> None:
    if not condition:
        raise FormatError(complaint)


class Partition:
    def __init__(self, folder: Path, number: int) -> None:
        self.number = number
        self._folder = folder
        self._kinds: dict[int, str] = {}
        for path in folder.iterdir():
            if name := re.fullmatch(rf"{number}_(\d+)_([RFE])", path.name):
                self._kinds[int(name[1])] = name[2]

        self.end_of_data = len(self._kinds) - 1
        has_every_block = sorted(self._kinds) == list(range(len(self._kinds)))
        require(
            has_every_block and self._kinds.get(self.end_of_data) == "E",
            f"partition {number} lacks a block or its end of data",
        )

    def is_filemark(self, block: int) -> bool:
        return self._kinds.get(block) == "F"

    def is_record(self, block: int) -> bool:
        return self._kinds.get(block) == "R"

    def record(self, block: int) -> bytes:
        require(self.is_record(block), f"block {block} of partition {self.number} is no record")
        return (self._folder / f"{self.number}_{block}_R").read_bytes()
