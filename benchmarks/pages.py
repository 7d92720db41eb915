"""Write measured tables into the manual, between <!-- NAME --> and <!-- end -->."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def fill(page, name, text):
    path = ROOT / "docs" / page
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    content, count = re.subn(pattern, lambda found: found[1] + text + found[2], path.read_text(), flags=re.DOTALL)
    if count != 1:
        raise SystemExit(f"{path} has no place for the table '{name}'")
    path.write_text(content)
