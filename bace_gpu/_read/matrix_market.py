"""MatrixMarket files, checked before SciPy reads them."""

import io
import re
from typing import IO, Any

from .._base.errors import InputError
from .._data.counts import check_shape
from .files import decoded, sparse_arrays_from


def read_matrix_market(stream: IO[bytes]) -> Any:
    from scipy.io import mminfo, mmread

    with decoded(stream) as text:
        banner, _, body = text.read().lstrip().partition("\n")
    words = banner.lower().split()
    if "pattern" in words:
        raise InputError("this MatrixMarket file holds a pattern, and no counts")
    # SciPy reads as much of a value as fits its type, so "2,5" or an "integer" 2.5 would pass as 2.
    body = re.sub(r"%.*", "", body).rstrip(" \t\n\x1a") + "\n"
    value = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?|(?i:nan|inf|infinity))"
    place = r"\+?[0-9]+[ \t]+\+?[0-9]+[ \t]+" if "coordinate" in words else ""
    imaginary = rf"[ \t]+{value}" if "complex" in words else ""
    entry = rf"[ \t]*(?:{place}{value}{imaginary}[ \t]*)?\n"
    sizes = re.match(r"\s*[+0-9][+0-9 \t]*\n", body)
    fault = re.compile(rf"(?m)^(?!{entry}|\Z)").search(body, sizes.end()) if sizes else None
    if fault or not sizes:
        at = fault.end() if fault else len(body) - len(body.lstrip())
        line = body[at:].partition("\n")[0]
        number = 2 + body.count("\n", 0, at)
        raise InputError(f"line {number} is truncated or not MatrixMarket: {line[:60]!r}")
    body = body.replace("+", "").replace("d", "e").replace("D", "e")  # SciPy knows none of these
    kinds = ["real" if word == "integer" else word for word in words[1:]]
    content = f"%%MatrixMarket {' '.join(kinds)}\n{body.lstrip()}".encode()

    rows, columns, entries, layout, _, symmetry = mminfo(io.BytesIO(content))
    check_shape((rows, columns))
    expected = entries if place or symmetry == "general" else rows * (rows + 1) // 2
    if (found := body.count("\n") - len(re.findall(r"(?m)^[ \t]*\n", body)) - 1) != expected:
        raise InputError(
            f"the file is truncated or damaged: it declares {expected:,} entries and has {found:,}"
        )
    matrix = mmread(io.BytesIO(content), **sparse_arrays_from(mmread))
    if layout == "coordinate" and symmetry != "general" and matrix.tocsr().nnz < matrix.nnz:
        raise InputError("it is declared symmetric but lists entries twice; declare it general")
    return matrix
