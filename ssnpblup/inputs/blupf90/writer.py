"""The spec as commented YAML."""

import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from ssnpblup.errors import InputError
from ssnpblup.inputs.spec.loading import load_spec

_WIDTH = 100
_COMMENT_COLUMN = 32
_COMMENTS = {
    "pedigree.animal": "columns are counted from 1",
    "pedigree.groups": "fixed: negative parent codes are groups",
    "genotypes.frequencies": "OPTION whichfreq",
    "genotypes.tuning": "OPTION tunedG",
    "genotypes.qc": "OPTION minfreq, callrate, callrateAnim",
    "phenotypes.missing": "OPTION missing, 0 unless given",
    "model.traits": "results name each trait by its column",
    "model.categorical": "OPTION cat",
    "model.fixed": "classes; an inner list is an interaction",
    "model.weight": "divides the residual variance",
    "model.genetic.maternal": "the covariances list direct effects, then maternal",
    "model.residual.log_linear": "OPTION hetres_pos and hetres_pol",
    "model.w": "beta of OPTION AlphaBeta",
}


def write_spec(
    output: Path, document: dict[str, Any], notes: list[str], parfile: Path, others: dict[Path, str]
) -> None:
    """Leaves the spec, and the `others` that it needs, only if it is valid."""
    lines = _comment(f"Imported from {parfile.name}. docs/switching.md compares the two programs.")
    for note in notes:
        lines += ["#", *_comment(note)]
    for key, value in document.items():
        lines += ["", *_block({key: value}, "")]
    written: list[Path] = []
    try:
        for path, text in {output: "\n".join(lines) + "\n", **others}.items():
            with _new_file(path, "backslashreplace" if path == output else "surrogateescape") as stream:
                written.append(path)
                stream.write(text)
        try:
            load_spec(output)
        except InputError as error:
            raise InputError(f"{parfile}: it gives an invalid spec, so none was written.\n{error}") from None
    except BaseException:
        for path in written:
            path.unlink()
        raise


def _new_file(path: Path, errors: str) -> TextIO:
    if path.is_symlink() or path.exists():
        raise InputError(f"{path}: it exists already. Remove it, or give another --output.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("x", encoding="utf-8", errors=errors)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}. Give another --output.") from None


def _comment(text: str) -> list[str]:
    printable = "".join(character if character.isprintable() else "?" for character in text)
    return ["# " + line for line in textwrap.wrap(printable, _WIDTH, break_long_words=False, break_on_hyphens=False)]


def _block(section: dict[str, Any], path: str) -> Iterator[str]:
    for key, value in section.items():
        below: list[str] = []
        if isinstance(value, dict):
            below = list(_block(value, f"{path}{key}."))
        elif key == "random":
            for effect in value:
                first, *rest = _block(effect, f"{path}{key}.")
                below += ["- " + first, *("  " + line for line in rest)]
        elif key in ("covariance", "residual"):
            below = [f"- {_flow(row)}" for row in value] if len(value) > 1 else []
            value = value[0][0]
        line = f"{key}:" if below else f"{key}: {_flow(value)}"
        if comment := _COMMENTS.get(path + key):
            line = f"{line:{_COMMENT_COLUMN - 2 * path.count('.')}} # {comment}"
        yield line
        yield from ("  " + line for line in below)


def _flow(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.15g}"
    is_plain = isinstance(value, str) and re.fullmatch(r"(\.\./|/|[A-Za-z_])[A-Za-z0-9_./-]*", value)
    if is_plain and value.lower() not in ("true", "false", "null"):
        return value
    return json.dumps(value, ensure_ascii=False)
