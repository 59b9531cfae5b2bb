"""The files in the output folder."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

from .._base.files import whole_file
from .findings import SURE, Findings
from .report import render
from .summary import summarise

_RESULT = re.compile(
    r"(hierarchy|ensemble)\.npz|(map|refined)\d+\.dat|consensus\d+\.csv|bayesFactors\.dat"
    r"|summary\.json|report\.html|landscape\.png"
)


def results_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _RESULT.fullmatch(path.name))


def write(folder: Path, findings: Findings, extra_files: dict[str, bytes]) -> None:
    """All is made before anything is replaced, and `summary.json` marks a whole result."""
    summary, tree = summarise(findings), findings.tree
    texts = _tables(findings) | {"report.html": render(findings, summary)}
    texts["summary.json"] = json.dumps(summary, indent=1, allow_nan=False) + "\n"
    # A file name that is not valid Unicode must not cost the user the report.
    files = extra_files | {name: text.encode("utf-8", "replace") for name, text in texts.items()}
    results = {"hierarchy.npz": tree, "ensemble.npz": findings.ensemble}
    stored = {name: result for name, result in results.items() if result is not None}

    (folder / "summary.json").unlink(missing_ok=True)
    for name, result in stored.items():
        result.save(folder / name)
    for stale in results_in(folder):
        if stale.name not in stored:
            stale.unlink()
    for name, content in files.items():
        with whole_file(folder / name) as stream:
            stream.write(content)


def short_result(folder: Path, findings: Findings) -> str:
    lines = []
    if findings.tree is not None:
        lines.append(f"{findings.tree.n_macrostates[0]:,} microstates, on {findings.tree.backend}")
    if (ensemble := findings.ensemble) is not None:
        kind = "models" if ensemble.seed is None else f"replicates (seed {ensemble.seed})"
        lines.append(f"{len(ensemble):,} {kind}, on {ensemble.backend}")
    if findings.suggested:
        lines.append(f"suggested numbers of macrostates: {', '.join(map(str, findings.suggested))}")
    for level in findings.levels:
        facts = []
        if level.consensus is not None:
            facts.append(f"stability {level.consensus.stability.mean():.2f}")
            share = findings.sure_share(level.consensus)
            facts.append(f"{share:.1%} of the population has confidence {SURE} or more")
        if level.gain is not None:
            facts.append(f"refinement gained {level.gain:,.1f} nats")
        if facts:
            lines.append(f"{level.k} macrostates: {', '.join(facts)}")
    return "\n".join([*lines, f"report: {folder / 'report.html'}"])


def _tables(findings: Findings) -> dict[str, str]:
    tree, tables = findings.tree, {}
    if tree is not None:
        costs = zip(tree.n_macrostates[1:].tolist(), tree.log_bayes_factors.tolist(), strict=True)
        tables["bayesFactors.dat"] = _lines(f"{m} {cost:.9g}" for m, cost in costs)
    for level in findings.levels:
        if tree is not None:
            tables[f"map{level.k}.dat"] = _lines(tree.labels(level.k).tolist())
        if level.refined is not None:
            tables[f"refined{level.k}.dat"] = _lines(level.refined.tolist())
        if (consensus := level.consensus) is not None:
            votes = enumerate(zip(consensus.labels, consensus.confidence, strict=True))
            rows = (f"{state},{label},{share:.6f}" for state, (label, share) in votes)
            tables[f"consensus{level.k}.csv"] = _lines(["state,macrostate,confidence", *rows])
    return tables


def _lines(rows: Iterable[object]) -> str:
    return "".join(f"{row}\n" for row in rows)
