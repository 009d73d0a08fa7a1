"""Markdown tables, printed a row at a time."""


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def number(value: float | None, decimals: int) -> str:
    if value is None:
        return ""
    return format(value, f".{decimals}f" if value < 100 else ",.0f" if value < 1e5 else ".0e")
