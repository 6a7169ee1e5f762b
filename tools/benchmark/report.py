"""The results as a Markdown table, an SVG chart and JSON."""

import json
from dataclasses import asdict
from html import escape
from pathlib import Path

from benchmark.engines import ENGINES
from benchmark.job import Result
from benchmark.suites import shares, verdict
from benchmark.workloads import WORKLOADS

BASELINE = "sparkgres"
CHART_WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE_HEIGHT = 720, 140, 440, 20


def write_report(folder: Path, setting: dict[str, str], results: list[Result]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    everything = {"setting": setting, "results": [asdict(result) for result in results]}
    (folder / "results.json").write_text(json.dumps(everything, indent=1) + "\n")
    (folder / "results.md").write_text(markdown(setting, results), encoding="utf-8")
    (folder / "results.svg").write_text(chart(results), encoding="utf-8")


def rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}".rstrip(".")


def figure(result: Result) -> str:
    if result.value is None:
        return "failed" if result.failed else "not run"
    if result.unit == "s" and result.value < 0.1:
        return f"{rounded(result.value * 1000)} ms"
    return f"{rounded(result.value)} {result.unit}"


def with_ratio(result: Result, row: dict[str, Result]) -> str:
    base = row.get(BASELINE)
    if base is result or not (base and base.value and result.value):
        return figure(result)
    return f"{figure(result)} ({rounded(result.value / base.value)}×)"


def by_workload(results: list[Result]) -> dict[str, dict[str, Result]]:
    wholes = [result for result in results if not result.part]
    rows = {name: {r.engine: r for r in wholes if r.workload == name} for name in WORKLOADS}
    return {name: row for name, row in rows.items() if row}


def markdown(setting: dict[str, str], results: list[Result]) -> str:
    engines = [name for name in ENGINES if any(result.engine == name for result in results)]
    table = [["workload", *(ENGINES[name].title for name in engines)]]
    table.append(["---", *("---:" for _ in engines)])
    for name, row in by_workload(results).items():
        cells = (with_ratio(row[engine], row) if engine in row else "" for engine in engines)
        table.append([f"{name}: {WORKLOADS[name].title}", *cells])
    lines = table_lines(table)
    lines += ["", f"Lower is better. A ratio is the figure divided by that of {BASELINE}.", ""]
    lines += [f"- {name}: {value}" for name, value in setting.items()]
    lines += [f"- {r.engine}, {r.part or r.workload}: {r.note}" for r in results if r.note]
    for name in WORKLOADS:
        if parts := [result for result in results if result.workload == name and result.part]:
            lines += ["", f"## {name}", "", *suite_lines(parts)]
    return "\n".join(lines) + "\n"


def table_lines(table: list[list[str]]) -> list[str]:
    return [f"| {' | '.join(cells)} |" for cells in table]


def suite_lines(parts: list[Result]) -> list[str]:
    engines = list(dict.fromkeys(part.engine for part in parts))
    share = shares(parts)
    table = [["part", *(ENGINES[name].title for name in engines), "share of DuckDB's time"]]
    table.append(["---", *("---:" for _ in table[0][1:])])
    for name in dict.fromkeys(part.part for part in parts):
        cells = (figure(part) for part in parts if part.part == name)
        table.append([name, *cells, f"{share[name]:.2f}" if name in share else ""])
    return [*table_lines(table), "", verdict(parts)]


def chart(results: list[Result]) -> str:
    """One panel of bars for each workload, each on a linear scale of its own."""
    shapes, y = [], 0
    for name, row in by_workload(results).items():
        y += LINE_HEIGHT * 3 // 2
        title = escape(f"{name}: {WORKLOADS[name].title}".replace("`", ""))
        shapes.append(f'<text x="10" y="{y}" font-weight="bold">{title}</text>')
        longest = max(result.value or 0 for result in row.values())
        for result in sorted(row.values(), key=lambda r: r.value or float("inf")):
            y += LINE_HEIGHT
            width = max(1, round(BAR_WIDTH * result.value / longest)) if result.value else 0
            colour = "#d9480f" if result.engine == BASELINE else "#adb5bd"
            label = ENGINES[result.engine].title
            shapes += [
                f'<text x="{LABEL_WIDTH - 8}" y="{y}" text-anchor="end">{label}</text>',
                f'<rect x="{LABEL_WIDTH}" y="{y - 12}" width="{width}" height="15" fill="{colour}"/>',
                f'<text x="{LABEL_WIDTH + width + 6}" y="{y}">{with_ratio(result, row)}</text>',
            ]
    size = f'width="{CHART_WIDTH}" height="{y + LINE_HEIGHT}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    )
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
