"""Writes results into the manual, between the marks `<!-- AREA -->` and `<!-- end -->`."""

import json
import re
from pathlib import Path

from .areas import AREAS
from .harness import Json


def write_charts(name: str, result: Json, folder: Path) -> None:
    if chart := getattr(AREAS[name], "chart", None):
        (folder / f"{name}.svg").write_text(chart(result))


def section(name: str, result: Json) -> str:
    run = result["run"]
    chart = f"\n\n![Chart]({name}.svg)" if hasattr(AREAS[name], "chart") else ""
    return (
        f"{AREAS[name].tables(result)}{chart}\n\n"
        f"`e2e/run bench {name} --rounds {run['rounds']} --seconds {run['seconds']}`, {run['date']}: "
        f"{run['cores']} cores of {run['processor']}, Linux {run['kernel']}."
    )


def publish(results: Json, docs: Path) -> None:
    page, record = docs / "performance.md", docs / "performance.json"
    text = page.read_text()
    for name, result in results.items():
        marks = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if not marks:
            raise ValueError(f"{page} has no <!-- {name} --> mark")
        text = f"{text[: marks.start(1)]}{section(name, result)}\n{text[marks.end(1) :]}"
        write_charts(name, result, docs)
    page.write_text(text)
    published = json.loads(record.read_text()) if record.exists() else {}
    record.write_text(json.dumps(published | results, separators=(",", ":")) + "\n")
