"""A table of estimates as text or as HTML. Its cells start with a heading, and with names."""

from html import escape

_WIDTHS = 11, 11, 8, 8, 11, 11


def as_text(title: str, cells: list[list[str]], notes: list[str]) -> str:
    name_width, *longest = (max(map(len, column)) for column in zip(*cells))
    widths = [max(pair) for pair in zip(_WIDTHS, longest)]
    lines = (
        " ".join([name.ljust(name_width), *map(str.rjust, row, widths)]) for name, *row in cells
    )
    return "\n".join([title, *lines, *notes])


def as_html(title: str, cells: list[list[str]], notes: list[str]) -> str:
    heading, *rows = ([escape(cell) for cell in row] for row in cells)
    head = "".join(f"<th>{cell}</th>" for cell in heading)
    body = "".join(
        f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>\n"
        for name, *row in rows
    )
    return (
        f"<table>\n<caption>{escape(title)}</caption>\n<thead><tr>{head}</tr></thead>\n"
        f"<tbody>\n{body}</tbody>\n</table>\n"
        + "".join(f"<p>{escape(note)}</p>\n" for note in notes)
    )
