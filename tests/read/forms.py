"""Metastable data, and every way in which NumPy, pandas, SciPy and h5py can write it.

A form is a function from the data to what `file` writes. Its `settle` holds the options that a
refusal of it must name.
"""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

import bace_gpu as bg

RUN_FORMS, COUNT_FORMS = {}, {}


def walks(rng, lengths, n_states=6, stay=0.9):
    """Independent runs that keep their label from one frame to the next with this probability."""
    runs = []
    for length in lengths:
        jumps = np.cumsum(rng.random(length) > stay)
        runs.append(rng.integers(n_states, size=length + 1)[jumps])
    return runs


def lists(trajectories):
    assert all(frames.dtype.kind in "iu" for frames in trajectories)
    return [frames.tolist() for frames in trajectories]


def hdf5(named, **options):
    def write(stream):
        with h5py.File(stream, "w") as stored:
            for name, array in named.items():
                stored.create_dataset(name, data=array, **options)

    return write


def savetxt(table, **options):
    return lambda stream: np.savetxt(stream, table, **{"fmt": "%d"} | options)


def npy(array):
    return lambda stream: np.save(stream, array)


def mat(named, **options):
    return lambda stream: scipy.io.savemat(stream, named, **options)


def lines(rows, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def cell_array(members):
    cells = np.empty((1, len(members)), object)
    for number, member in enumerate(members):
        cells[0, number] = member
    return cells


def timed(*runs, step=0.2):
    return np.column_stack([step * np.arange(len(runs[0])), *runs])


def side_by_side(runs, name="run{}"):
    return pd.DataFrame({name.format(n): pd.Series(run) for n, run in enumerate(runs)})


def numbered_rows(runs):
    return pd.DataFrame(list(map(pd.Series, runs)))


def tidy(runs, name=int):
    tables = (
        pd.DataFrame({"run": name(number), "frame": np.arange(len(run)), "state": run})
        for number, run in enumerate(runs)
    )
    return pd.concat(tables)


def wrapped(run, width):
    return lines(run[start : start + width] for start in range(0, len(run), width))


def grace(runs, before="", after=""):
    sets = (lines(enumerate(run, 1)) for run in runs)
    return '@ title "runs"\n' + "".join(before.format(n) + s + after for n, s in enumerate(sets))


def _add(forms, kind, settle, named):
    for name, write in named.items():
        write.kind, write.settle = kind, settle
        forms[name] = write


_add(
    RUN_FORMS,
    "one",
    {},
    {
        "a label a line": lambda r: savetxt(r[0], header="states of run 1"),
        "floats": lambda r: savetxt(r[0], fmt="%.6e"),
        "one line": lambda r: savetxt(r),
        "time and state": lambda r: savetxt(timed(r[0]), fmt="%g"),
        "state and time": lambda r: savetxt(timed(r[0])[:, ::-1], fmt="%g"),
        "time row": lambda r: savetxt(timed(r[0], step=10).T),
        "series": lambda r: pd.Series(r[0]).to_csv(),
        "named series": lambda r: pd.Series(r[0], name="cluster").to_csv(index=False),
        "state, time": lambda r: pd.DataFrame(
            timed(r[0])[:, ::-1], columns=["State", "Time (ns)"]
        ).to_csv(sep=";", decimal=",", index=False),
        "unnamed time and state": lambda r: pd.DataFrame(timed(r[0]) + np.array([5, 0])).to_csv(
            index=False
        ),
        "npy": lambda r: npy(r[0]),
        "npy with time": lambda r: npy(timed(r[0])),
        "mat 4": lambda r: mat({"d": r[0].astype(float)}, format="4"),
        "hdf5 among others": lambda r: hdf5({"dtraj": r[0], "rmsd": r[0] / 7}),
    },
)
_add(
    RUN_FORMS,
    "one",
    {"layout": "wrapped"},
    {
        "five a line": lambda r: wrapped(r[0], 5),
        "twelve a line": lambda r: wrapped(r[0], 12),
    },
)
_add(
    RUN_FORMS,
    "even",
    {"layout": "rows"},
    {
        "rows": lambda r: savetxt(r),
        "rows, npy": lambda r: npy(r),
        "rows, mat": lambda r: mat({"runs": np.array(r), "lag": 5}),
        "rows, hdf5": lambda r: hdf5({"labels": r}, compression="gzip"),
        "rows, MSMBuilder": lambda r: hdf5({"arr_0": r}),
        "rows under times": lambda r: savetxt(timed(*r, step=2).T, delimiter=","),
        "rows, json": lambda r: json.dumps(np.array(r).tolist()),
    },
)
_add(
    RUN_FORMS,
    "even",
    {"layout": "columns"},
    {
        "columns": lambda r: savetxt(np.transpose(r), delimiter="\t"),
        "columns, npy": lambda r: npy(np.transpose(r)),
        "columns, mat": lambda r: mat({"runs": np.transpose(r)}, do_compression=True),
        "time and columns": lambda r: savetxt(timed(*r), fmt="%g"),
        "frame and columns": lambda r: savetxt(
            timed(*r, step=1), header=" ".join(["Frame", *(f"C{n}" for n in range(len(r)))])
        ),
    },
)
_add(
    RUN_FORMS,
    "any",
    {"layout": "rows"},
    {
        "uneven rows": lambda r: lines(r, ","),
        "padded rows": lambda r: side_by_side(r).T.to_csv(header=False, index=False),
        "rows, pandas": lambda r: numbered_rows(r).to_csv(),
        "named rows": lambda r: side_by_side(r).T.to_csv(),
        "rows padded by NaN": lambda r: npy(side_by_side(r).to_numpy().T),
        "json": lambda r: json.dumps([run.tolist() for run in r]),
    },
)
_add(
    RUN_FORMS,
    "any",
    {"layout": "rows", "header": True},
    {"numbered rows": lambda r: numbered_rows(r).to_csv(header=False)},
)
_add(
    RUN_FORMS,
    "any",
    {"layout": "columns"},
    {
        "named columns": lambda r: side_by_side(r).to_csv(index=False),
        "named columns, index": lambda r: side_by_side(r).to_csv(sep="\t"),
        "named columns, NA": lambda r: side_by_side(r, "V{}").to_csv(index=False, na_rep="NA"),
        "bare columns": lambda r: side_by_side(r).to_csv(index=False, header=False),
        "columns, pandas": lambda r: side_by_side(r, "{}").to_csv(),
        "columns padded by NaN": lambda r: savetxt(side_by_side(r).to_numpy(), fmt="%g"),
    },
)
_add(
    RUN_FORMS,
    "any",
    {"layout": "columns", "header": True},
    {"numbered columns": lambda r: side_by_side(r, "{}").to_csv(index=False)},
)
_add(
    RUN_FORMS,
    "any",
    {"run_column": 0},
    {
        "run and state": lambda r: savetxt(tidy(r)[["run", "state"]].to_numpy()),
        "run, frame and state": lambda r: savetxt(tidy(r).to_numpy()),
    },
)
_add(
    RUN_FORMS,
    "any",
    {},
    {
        "tidy": lambda r: tidy(r).to_csv(index=False),
        "tidy, index": lambda r: tidy(r).reset_index(drop=True).to_csv(),
        "tidy, no time": lambda r: tidy(r, "sim {}".format)[["state", "run"]].to_csv(index=False),
        "tidy, by frame": lambda r: tidy(r).sort_values(["frame", "run"]).to_csv(index=False),
        "tidy, text": lambda r: tidy(r).assign(note="wild, type", rmsd=0.5).to_csv(index=False),
        "tidy, printed": lambda r: tidy(r, "r{}".format).to_string(index=False),
        "records": lambda r: npy(tidy(r).to_records(index=False)),
        "time starts again": lambda r: savetxt(np.vstack(list(map(timed, r))), fmt="%g"),
        "xvg": lambda r: grace(r, after="&\n"),
        "agr": lambda r: grace(r, before="@target G0.S{}\n@type xy\n"),
        "npz": lambda r: lambda stream: np.savez_compressed(stream, *r),
        "joined, with lengths": lambda r: hdf5(
            {"assignments": np.concatenate(r), "lengths": list(map(len, r))}
        ),
        "cells": lambda r: mat({"runs": cell_array(r)}),
        "enspara": lambda r: hdf5({f"arr_{n:03}": run for n, run in enumerate(r)}),
        "json dict": lambda r: json.dumps({f"run{n}": run.tolist() for n, run in enumerate(r)}),
    },
)


def edges(counts, order="C"):
    entries = (sparse.csr_array if order == "C" else sparse.csc_array)(counts).tocoo()
    return np.column_stack([entries.row, entries.col, entries.data])


def named_square(counts):
    names = [f"s{state}" for state in range(len(counts))]
    return pd.DataFrame(counts, names, names)


def csr_arrays(counts, prefix):
    matrix = sparse.csr_array(counts)
    return {prefix + key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}


_add(
    COUNT_FORMS,
    "counts",
    {"header": False},
    {
        "savetxt": lambda c: savetxt(c, fmt="%.7e"),
        "whole": lambda c: savetxt(c, delimiter=","),
        "pandas": lambda c: pd.DataFrame(c).to_csv(),
        "pandas, no index": lambda c: pd.DataFrame(c).to_csv(index=False),
        "pandas, no header": lambda c: pd.DataFrame(c).to_csv(header=False, sep="\t"),
        "pandas, printed": lambda c: pd.DataFrame(c).to_string(),
        "pandas, names": lambda c: named_square(c).to_csv(sep=";"),
        "float labels": lambda c: pd.DataFrame(c, *[np.arange(len(c), dtype=float)] * 2).to_csv(
            index_label="row_0"
        ),
        "npy": lambda c: npy(c),
        "json": lambda c: json.dumps(c.tolist()),
        "mtx": lambda c: lambda stream: scipy.io.mmwrite(stream, sparse.coo_array(c)),
        "mtx array": lambda c: lambda stream: scipy.io.mmwrite(stream, c),
        "scipy npz": lambda c: lambda stream: sparse.save_npz(stream, sparse.csc_array(c)),
        "npz parts": lambda c: lambda stream: np.savez(stream, **csr_arrays(c, "")),
        "mat": lambda c: mat({"C": c, "lag": 5}),
        "mat 4": lambda c: mat({"C": c.astype(float)}, format="4"),
        "sparse mat 4": lambda c: mat({"C": sparse.csc_array(c, dtype=float)}, format="4"),
        "hdf5": lambda c: hdf5({"msm/counts": c, "msm/populations": c.sum(axis=1)}),
        "hdf5 parts": lambda c: hdf5(csr_arrays(c, "counts/")),
    },
)
_add(
    COUNT_FORMS,
    "counts",
    {"layout": "edges"},
    {
        "edges": lambda c: savetxt(edges(c)),
        "edges by column": lambda c: savetxt(edges(c, "F"), delimiter=","),
        "edges, shuffled": lambda c: savetxt(np.random.default_rng(0).permutation(edges(c))),
        "edges, npy": lambda c: npy(edges(c)),
        "edges, headings": lambda c: pd.DataFrame(
            edges(c)[:, ::-1], columns=["count", "to", "from"]
        ).to_csv(),
    },
)


def refusal(path, read=bg.read_trajectories, **options):
    with pytest.raises(bg.InputError) as caught:
        read(path, **options)
    return str(caught.value)


def read(path, **options):
    return lists(bg.read_trajectories(path, **options))


def walk_lists(*lengths, seed=0, **options):
    return lists(walks(np.random.default_rng(seed), lengths, **options))
