"""Print the recorded results as Markdown, and save the plot of error against time."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import geometric_mean

from benchmarks import records
from benchmarks.plot import save_plot
from benchmarks.posteriors import PROBLEMS
from benchmarks.records import METHODS, Record
from benchmarks.summary import Entry, Summary, summarise
from benchmarks.timing import NUM_DRAWS

TARGET_ERROR = 0.06
WRONG_ERROR = 0.10
SHARED_CORE = 1.15  # wall over CPU time, above which a run was kept waiting


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def number(value: float | None, decimals: int = 1) -> str:
    if value is None:
        return "–"
    return (
        f"{value:.{decimals}f}"
        if value < 100
        else f"{value:.0f}"
        if value < 1e5
        else f"{value:.0e}"
    )


def result_cell(entry: Entry | None) -> str:
    if entry is None:
        return "not run"
    if not entry.finished:
        return "failed"
    text = f"{number(entry.error(), 3)} / {'>' * entry.capped}{number(entry.seconds(), 2)}"
    if "compiled_seconds" in entry.finished[0]:
        text += f" ({number(entry.seconds('compiled_seconds'), 2)})"
    if failures := len(entry.runs) - len(entry.finished):
        text += f", {failures} of {len(entry.runs)} failed"
    return text


def results(summary: Summary, problems: list[str]) -> str:
    methods = sorted(summary, key=lambda name: (METHODS.index(name.split()[0]), name))
    rows = ([p, *(result_cell(summary[method].get(p)) for method in methods)] for p in problems)
    return (
        "Error / seconds, medians over seeds. In brackets, seconds without compilation. "
        "After `>`, a run stopped at its time cap.\n\n" + table(["problem", *methods], rows)
    )


def verdicts(name: str, entries: dict[str, Entry], problems: list[str]) -> str:
    rows, on_target, wrong = [], 0, 0
    for problem in filter(entries.__contains__, problems):
        entry = entries[problem]
        reliable = [run for run in entry.finished if run["reliable"]]
        on_target += len(reliable) == len(entry.runs) and entry.error() <= TARGET_ERROR
        wrong += sum(run["error"] > WRONG_ERROR for run in reliable)
        rows.append(
            [
                problem,
                f"{len(reliable)} of {len(entry.runs)}",
                ", ".join(sorted({str(run["correction"]) for run in entry.finished})),
                number(entry.middle(lambda run: run["ess"]), 0),
                number(entry.middle(lambda run: run["pareto_k"]), 2),
                number(max((run["error"] for run in entry.finished), default=None), 3),
            ]
        )
    header = [name, "reliable", "correction", "ESS", "Pareto k", "worst error"]
    return (
        f"{table(header, rows)}\n\nMedian error at most {TARGET_ERROR} and reliable on every seed: "
        f"{on_target} of {len(rows)} problems. "
        f"Runs marked reliable with an error above {WRONG_ERROR:.2f}: {wrong}."
    )


def ratio_row(
    label: str,
    ours: dict[str, Entry],
    peers: dict[str, Entry],
    our_cost: Callable[[Entry], float | None],
    peer_cost: Callable[[Entry], float | None],
) -> list[str]:
    ratios = {
        problem: theirs / mine
        for problem in ours.keys() & peers.keys()
        if (theirs := peer_cost(peers[problem])) and (mine := our_cost(ours[problem]))
    }
    if not ratios:
        return [label, "–", "–", "0"]
    bounds = {problem for problem in ratios if peers[problem].cut_before_draws}
    worst = min(ratios, key=ratios.__getitem__)
    return [
        label,
        ">" * bool(bounds) + number(geometric_mean(ratios.values()), 2),
        f"{'>' * (worst in bounds)}{number(ratios[worst], 2)} ({worst})",
        str(len(ratios)),
    ]


def speed_ratios(summary: Summary) -> str:
    seconds, per_draw = Entry.seconds, Entry.seconds_per_effective_draw

    def compiled(entry: Entry) -> float | None:
        return entry.seconds("compiled_seconds")

    peers = {
        "numpyro_nuts": "NumPyro NUTS",
        "stan_nuts": "Stan NUTS",
        "stan_pathfinder": "Stan Pathfinder",
    }
    comparisons = [
        (f"{label}, {how}", "fit", peer, seconds, cost)
        for peer, label in peers.items()
        for how, cost in (("compiled", compiled), ("with compilation", seconds))
    ]
    comparisons += [
        ("NumPyro NUTS, compiled, over `refit`", "refit", "numpyro_nuts", seconds, compiled),
        ("Pyro NUTS, per effective draw", "fit", "pyro_nuts", per_draw, per_draw),
    ]
    rows = (
        ratio_row(label, summary[ours], summary[peer], *costs)
        for label, ours, peer, *costs in comparisons
        if ours in summary and peer in summary
    )
    return table(["time over that of fit", "geometric mean", "minimum", "problems"], rows)


def pyro_nuts_costs(entries: dict[str, Entry], problems: list[str]) -> str:
    rows = []
    for problem in filter(entries.__contains__, problems):
        entry = entries[problem]
        cost = entry.seconds_per_effective_draw()
        counts = (
            entry.middle(lambda run: run["num_draws"]),
            entry.middle(lambda run: run.get("ess")),
        )
        milliseconds = ">" * entry.cut_before_draws + number(cost and 1000 * cost)
        rows.append([problem, *(number(count, 0) for count in counts), milliseconds])
    return (
        table(["pyro_nuts", "draws", "smallest bulk ESS", "ms per effective draw"], rows)
        + f"\n\nEach short chain is scaled to {NUM_DRAWS:,} draws after one warm-up. A chain "
        f"capped too early for an ESS is credited with {NUM_DRAWS:,} independent draws: a bound."
    )


def caveats(runs: list[Record], clock: str) -> str:
    notes = [
        f"- {run['method']} failed on {run['problem']}, seed {run['seed']}: `{run['failure']}`"
        for run in runs
        if "failure" in run
    ]
    times = [run["seconds"] for run in runs if "seconds" in run]
    if clock == "cpu":
        notes.append("- Times are CPU seconds of the whole process.")
    elif waited := sum(time["wall"] > SHARED_CORE * time["cpu"] for time in times):
        notes.append(
            f"- {waited} of {len(times)} runs waited for a core, which inflates their times. "
            "Run them again, or report with `--clock cpu`."
        )
    return "\n".join(notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=records.DEFAULT_PATH)
    parser.add_argument("--plot", type=Path, help="default: the results file's name with .png")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    options = parser.parse_args()
    if not options.results.is_file():
        parser.error(f"no results at {options.results}: run `python -m benchmarks.run` first")

    runs = records.read(options.results)
    summary = summarise(runs, options.clock)
    problems = [name for name in PROBLEMS if any(run["problem"] == name for run in runs)]
    sections = [results(summary, problems)]
    if "fit" in summary:
        sections.append(speed_ratios(summary))
    sections += [verdicts(m, summary[m], problems) for m in sorted(summary) if m.startswith("fit")]
    if "pyro_nuts" in summary:
        sections.append(pyro_nuts_costs(summary["pyro_nuts"], problems))
    print(*sections, caveats(runs, options.clock), sep="\n\n")
    save_plot(summary, problems, TARGET_ERROR, options.plot or options.results.with_suffix(".png"))


if __name__ == "__main__":
    main()
