"""Where the benchmarks find their data, and how they write the files that the manual includes."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path

import bartborrow

RESULTS = Path(__file__).resolve().parents[1] / "doc" / "results"
DATA = Path(os.environ.get("BARTBORROW_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A reStructuredText simple table, which also reads well in a terminal."""
    # A blank first cell would continue the row above.
    body = [[row[0] or "\\", *row[1:]] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    rule = ["=" * width for width in widths]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        for line in (rule, header, rule, *body, rule)
    )


def write(path: Path, *blocks: str) -> None:
    """Print the blocks, and save them as one file."""
    text = "\n\n".join(blocks) + "\n"
    print(text)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def machine() -> str:
    """The version and the hardware, for the foot of a result."""
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":")[1].strip() if names else processor
    return (
        f"bartborrow {bartborrow.__version__}, Python {platform.python_version()}, "
        f"{processor} with {os.cpu_count()} cores"
    )
