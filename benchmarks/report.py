"""Print the recorded runs as a table and a summary, and draw error against time."""

import argparse
from itertools import product
from pathlib import Path
from statistics import geometric_mean

from . import records
from .methods import COMPILED, WITH_VERDICT
from .options import add_names, chosen_names
from .records import Record
from .sets import PROBLEMS, SETS
from .summary import Entry, Summary, count_verdicts, summarise, time_ratios
from .tables import heading, number, row

SHARED_CORE = 1.15  # wall over CPU time, above which a run was kept waiting


def cells(entry: Entry) -> dict[str, str]:
    verdicts, is_compiled = entry.values("reliable"), entry.has("compiled_seconds")
    return {
        "error": "improper" if entry.has("improper") else number(entry.middle("error"), 3),
        "in sd": number(entry.middle("sd_error"), 3),
        "at 1% and 99%": number(entry.middle("tail_error"), 2),
        "seconds": ">" * entry.has("capped") + number(entry.seconds(), 2),
        "with compilation": number(entry.middle("seconds"), 1) * is_compiled,
        "`get_samples`, s": number(entry.middle("draw_seconds"), 2),
        "reliable": f"{sum(verdicts)} of {len(entry.runs)}" * bool(verdicts),
        "correction": ", ".join(sorted(set(entry.values("correction")))),
        "ESS": number(entry.middle("ess"), 0),
        "evidence gap": number(entry.middle("evidence_gap"), 3),
        "failed": f"{len(entry.values('failure'))} of {len(entry.runs)}" * entry.has("failure"),
    }


def table(rows: list[dict[str, str]]) -> None:
    """Leaves out the columns that are empty."""
    if rows:
        heading(*(titles := [title for title in rows[0] if any(each[title] for each in rows)]))
        for each in rows:
            row(*(each[title] for title in titles))


def results(summary: Summary) -> list[dict[str, str]]:
    return [
        {"problem": name, "method": method} | cells(summary[method][name])
        for name, method in product(PROBLEMS, summary)
        if name in summary[method]
    ]


def verdicts(summary: Summary) -> list[dict[str, str]]:
    rows = []
    for (title, chosen), (method, entries) in product(SETS.items(), summary.items()):
        runs = [run for name in chosen.problems if name in entries for run in entries[name].runs]
        if runs and runs[0]["method"] in WITH_VERDICT:
            found = count_verdicts(runs, chosen.tolerance)
            rows.append(
                {
                    "set": title,
                    "method": method,
                    "tolerance": f"{chosen.tolerance:.2f}",
                    "right and reliable": found.right_and_reliable,
                    "wrong but reliable": found.wrong_but_reliable,
                    "false alarms": found.false_alarms,
                    "largest reliable error": number(found.error, 3),
                    "largest reliable evidence gap": number(found.evidence_gap, 3),
                }
            )
    return rows


def speeds(summary: Summary) -> list[dict[str, str]]:
    rows = []
    for (title, chosen), method, peer in product(SETS.items(), WITH_VERDICT, COMPILED):
        ours = {k: entry for k, entry in summary.get(method, {}).items() if k in chosen.problems}
        peers = summary.get(peer, {})
        if ratios := time_ratios(ours, peers, "compiled_seconds"):
            worst = min(ratios, key=ratios.__getitem__)
            first_calls = time_ratios(ours, peers, "seconds")
            rows.append(
                {
                    "set": title,
                    "compiled time over ours": f"{peer} over {method}",
                    "problems": str(len(ratios)),
                    "geometric mean": number(geometric_mean(ratios.values()), 2),
                    "worst": f"{number(ratios[worst], 2)} ({worst})",
                    "with compilation": number(geometric_mean(first_calls.values()), 0),
                }
            )
    return rows


def notes(runs: list[Record], clock: str) -> list[str]:
    found = [
        f"{run['method']} on {run['problem']}, seed {run['seed']}: {words}"
        for run in runs
        if (words := run.get("failure") or run.get("warning"))
    ]
    if any(run.get("one_process") or run.get("max_seconds") for run in runs):
        found.append("Runs with `--one-process` or `--max-seconds` enter no ratio of times.")
    times = [run["seconds"] for run in runs if "seconds" in run]
    if clock == "cpu":
        found.append("Times are CPU seconds of the whole process.")
    elif waited := sum(time["wall"] > SHARED_CORE * time["cpu"] for time in times):
        found.append(
            f"{waited} of {len(times)} runs waited for a core, which inflates their times. "
            "Run them again, or see `python -m benchmarks.report --clock cpu`."
        )
    return found


def show(runs: list[Record], clock: str = "wall") -> None:
    summary = summarise(runs, clock)
    print("\nMedians over seeds. After `>`, a run stopped at its time cap.")
    for rows in (results, verdicts, speeds):
        table(rows(summary))
    print("", *(f"- {note}" for note in notes(runs, clock)), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    add_names(parser, default=["*"])
    parser.add_argument("--results", type=Path, default=records.DEFAULT_PATH)
    parser.add_argument("--plot", type=Path, help="where to save the figure")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    options = parser.parse_args()
    names = chosen_names(parser, options)
    recorded = records.read(options.results) if options.results.is_file() else []
    if not (runs := [run for run in recorded if run["problem"] in names]):
        parser.error(f"no such runs in {options.results}: run `python -m benchmarks` first")
    show(runs, options.clock)
    if options.plot:
        from .plot import save_plot  # matplotlib is optional

        shown = [name for name in names if any(run["problem"] == name for run in runs)]
        save_plot(summarise(runs, options.clock), shown, options.plot)


if __name__ == "__main__":
    main()
