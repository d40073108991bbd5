"""Printing a benchmark's rows as a Markdown table, as they come."""

from collections.abc import Iterable


def row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(titles)
    print("|" + "---|" * len(titles))
