"""Plain-text tables."""

from collections.abc import Container, Sequence


def align(rows: Sequence[Sequence[str]], left: Container[int] = (0,)) -> str:
    """A header and its rows in columns: those in `left` are text, the others numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    header, *body = rows
    return "\n".join(
        "  ".join(
            cell.ljust(width) if number in left else cell.rjust(width)
            for number, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in [header, ["-" * width for width in widths], *body]
    )
