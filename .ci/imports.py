"""Holds `cargo metadata`, on stdin, to the table of crates in the page that the argument names."""

import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROW = re.compile(r"^\| `([^`]+)` \| ([^|]+) \|", re.MULTILINE)
# Every other part is a daemon.
LIBRARY, PROGRAM = "library", "program"


def faults(parts: dict[str, str], imports: dict[str, set[str]]) -> Iterator[str]:
    """Both are by folder, and `parts` is in the table's order."""
    order = list(parts)
    for folder in sorted(imports.keys() - parts.keys()):
        yield f"{folder} is not in the table; add a row"
    for folder in sorted(parts.keys() - imports.keys()):
        yield f"{folder} is not a crate; remove its row"
    for user in order:
        for used in sorted(imports.get(user, set()) & parts.keys()):
            if order.index(used) > order.index(user):
                yield f"{user} imports {used}, which is below it; move what they share up"
            elif parts[used] == PROGRAM:
                yield f"{user} imports the program {used}; move what they share to a library"
            elif parts[used] not in (LIBRARY, parts[user]) and parts[user] != PROGRAM:
                yield f"{user} imports {used}, which is another daemon's; move what they share to a library"


def main() -> int:
    page, metadata = Path(sys.argv[1]), json.load(sys.stdin)
    table = page.read_text().partition("\n## Crates\n")[2].partition("\n## ")[0]

    def folder(path: str) -> str:
        root: str = metadata["workspace_root"]
        return os.path.relpath(path, root)

    imports = {
        folder(os.path.dirname(crate["manifest_path"])): {
            folder(used["path"]) for used in crate["dependencies"] if "path" in used
        }
        for crate in metadata["packages"]
    }
    found = list(faults(dict(ROW.findall(table)), imports))
    print("\n".join(f"{page}: {fault}" for fault in found) or "imports ok")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
