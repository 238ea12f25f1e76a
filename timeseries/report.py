"""A DataFrame that prints as a short table, with notes below it."""

import html
from typing import Any, ClassVar, Self

import pandas as pd


class Report(pd.DataFrame):
    """Rows are labelled by `KEY`. The `SHOWN` columns are printed, each in its format."""

    KEY: ClassVar[str]
    SHOWN: ClassVar[dict[str, str]]
    OTHERS: ClassVar[tuple[str, ...]]

    @classmethod
    def of(cls, rows: dict[str, dict], *details: Any) -> Self:
        """The table of these rows, with `details` for the attributes in their order."""
        index = pd.Index(list(rows), name=cls.KEY, tupleize_cols=False)
        table = cls(list(rows.values()), index, [*cls.SHOWN, *cls.OTHERS])
        for name, detail in zip(cls._metadata, details, strict=True):
            setattr(table, name, detail)
        return table

    def to_frame(self) -> pd.DataFrame:
        """A plain DataFrame, with the labels in its first column."""
        return pd.DataFrame(self).reset_index()

    def _notes(self) -> list[str]:
        return [f"{label}: {message}" for label, message in self["message"].items() if message]

    def _cells(self) -> list[list[str]]:
        rows = [[self.KEY, *self.SHOWN]]
        for label, row in self.iterrows():
            cells = [_cell(row[name], form) for name, form in self.SHOWN.items()]
            rows.append([str(label), *cells])
        return rows

    def _whole(self) -> bool:
        return {*self.SHOWN, *self.OTHERS} <= set(self.columns)

    def __repr__(self) -> str:
        if not self._whole():
            return super().__repr__()
        rows, notes = self._cells(), self._notes()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([r[0].ljust(first), *map(str.rjust, r[1:], widths)]) for r in rows]
        return "\n".join(lines + [""] * bool(notes) + notes)

    def _repr_html_(self) -> str | None:
        if not self._whole():
            return super()._repr_html_()
        from .display import picture, table

        notes = html.escape("\n".join(self._notes()))
        return f"{table(self._cells(), header=True)}<pre>{notes}</pre>{picture(self.plot)}"


def _cell(value: Any, form: str) -> str:
    if form == "?":
        return "yes" if value else "NO"
    return "-" if pd.isna(value) else format(value, form) if value else "0"
