"""Settle each column's type and spelling from what all the blocks of a file have shown."""

from __future__ import annotations

from dataclasses import dataclass, field

from ubtree.columns import ColumnType
from ubtree.columns.base import brief
from ubtree.columns.parsing import FLOAT64, INT64, TEXT, UINT64
from ubtree.columns.widening import common_type
from ubtree.interop.csv_file import option
from ubtree.interop.delimited.locales import DECIMAL_MARKS
from ubtree.interop.delimited.values import Reading

_ORDER_NAMES = {"DMY": "day first", "MDY": "month first", "YMD": "year first"}


@dataclass
class Finding:
    """What is known of one column. ``type`` is ``None`` while it has shown no value."""

    name: str
    type: ColumnType | None
    declared: bool
    spellings: tuple[str, ...] | None = None
    doubt: str | None = None
    floats: bool = True
    negative: bool = False
    spelling: str | None = None
    units: set[str] = field(default_factory=set)

    def add(self, reading: Reading) -> None:
        if reading.type is None:
            return
        if reading.spellings is not None:
            known = reading.spellings if self.spellings is None else self.spellings
            self.spellings = tuple(each for each in known if each in reading.spellings)
        self.doubt = self.doubt or reading.doubt
        if reading.unit is not None:
            self.units.add(reading.unit)
        if self.declared:
            return
        self.floats &= reading.floats
        if reading.type == INT64 and not self.negative:
            self.negative = bool(reading.vector.values.min() < 0)
        self.type = common_type(self.type or reading.type, reading.type) or TEXT
        if (
            self.spellings == ()
            or (self.type == FLOAT64 and not self.floats)
            or (self.type == UINT64 and self.negative)
        ):
            self.type = TEXT


def settle(findings: list[Finding], delimiter: str) -> None:
    """Choose the spelling of each column, or raise ``ValueError`` where the file leaves it open.

    A column that could be read in two ways follows those that can be read in only one.
    """
    for finding in findings:
        if len(finding.units) > 1:
            units = " and ".join(map(brief, sorted(finding.units)))
            raise ValueError(f"column {brief(finding.name)} mixes the units {units}")
    typed = [each for each in findings if each.type != TEXT and each.spellings is not None]
    certain = {each.spellings[0] for each in typed if each.spellings and len(each.spellings) == 1}
    for finding in typed:
        spellings = finding.spellings
        if not spellings:
            raise ValueError(f"the values of column {brief(finding.name)} are spelled in two ways")
        shown = [each for each in spellings if each in certain]
        if len(spellings) == 1 or finding.doubt is None:
            finding.spelling = spellings[0]
        elif len(shown) == 1:
            finding.spelling = shown[0]
        elif spellings == DECIMAL_MARKS and _is_english(delimiter, finding.doubt):
            finding.spelling = "."
        else:
            raise ValueError(ambiguity(finding.doubt, spellings, finding.name))


def _is_english(delimiter: str, number: str) -> bool:
    """Where the comma marks decimals, spreadsheets put semicolons between the fields."""
    return delimiter == "," or (delimiter != ";" and "." in number)


def ambiguity(value: str, spellings: tuple[str, ...], name: str | None = None) -> str:
    """The message for a value that these decimal marks or date orders read differently."""
    start = f"{brief(value)}{f' in column {brief(name)}' if name else ''} is ambiguous"
    if spellings == DECIMAL_MARKS:
        mark, other = (".", ",") if "." in value else (",", ".")
        return (
            f"{start}: {mark!r} may mark thousands or decimals; if it means "
            f"{value.replace(mark, '')}, give {option('decimal', other)}, and otherwise {mark!r}"
        )
    orders = " or ".join(_ORDER_NAMES[order] for order in spellings)
    others = " or ".join(spellings[1:])
    return f"{start}: {orders}; give {option('date_order', spellings[0])}, or {others}"
