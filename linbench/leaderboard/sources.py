"""Users' code, named as `file.py:name` or `package.module:name`. Loading it runs it."""

import hashlib
import importlib
import importlib.util
import re
import sys
import traceback
from pathlib import Path
from typing import Any

from linbench.errors import LinbenchError

REFERENCE_MODELS = (
    "linear",
    "affine",
    "mlp",
    "swe_mlp",
    "dlinear",
    "patch_transformer",
    "unet",
    "fno",
)


def file_of(reference: str) -> Path | None:
    """The file of `file.py:name`; None for any other form."""
    home = reference.rpartition(":")[0]
    if not home.endswith(".py"):
        return None
    return existing(home)


def existing(path: Any) -> Path:
    if not (found := Path(path).expanduser()).is_file():
        raise LinbenchError(f"There is no file {path}. Check the path.")
    return found


def digest(path: Path) -> str:
    """SHA-256; for code, whatever its line endings."""
    if path.suffix == ".py":
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def load(reference: str) -> Any:
    """Import what a reference names. A bare name is one of the reference models."""
    if reference in REFERENCE_MODELS:
        reference = f"linbench.models:{reference}"
    home, _, name = reference.rpartition(":")
    if not home or not name.isidentifier():
        raise LinbenchError(
            f"There is no model {reference!r}. Pass one of {', '.join(REFERENCE_MODELS)}, or "
            "file.py:name or package.module:name. Predictions go with --predictions."
        )
    path = file_of(reference)
    try:
        module = _import_file(path) if path else _import_module(home)
    except (Exception, SystemExit) as error:
        raise LinbenchError(f"Importing {home} fails: {explain(error)}") from error
    if not hasattr(module, name):
        raise LinbenchError(f"{home} defines no {name!r}. Check the name after the colon.")
    return getattr(module, name)


def explain(error: BaseException) -> str:
    """One line with the error and the user's line that led to it, without folder names."""
    text = str(error) if isinstance(error, LinbenchError) else f"{type(error).__name__}: {error}"
    ours = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]), "<")
    frames = traceback.extract_tb(error.__traceback__)
    places = [
        f" ({Path(f.filename).name}, line {f.lineno})"
        for f in frames
        if not f.filename.startswith(ours)
    ]
    # Drop the folders from every absolute path, and keep the file's name.
    text = re.sub(
        r"(?<![\w/\\])(?:[A-Za-z]:|~)?(?:[/\\]+[^/\\'\"\n:,()]*[^/\\'\"\s:,()])+[/\\]", "", text
    )
    return one_line(text)[:600] + "".join(places[-1:])


def one_line(text: str) -> str:
    """The text as a result can hold it: one printable line of at most 1,000 characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:1000]


def summary(docstring: str | None) -> str | None:
    """The first paragraph of a docstring, as one line."""
    return one_line(re.split(r"\n\s*\n", (docstring or "").strip())[0]) or None


def _import_module(name: str) -> Any:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # a console script leaves it out, unlike `python`
    return importlib.import_module(name)


def _import_file(path: Path) -> Any:
    name = f"linbench_submission_{digest(path)[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        sys.path.append(str(path.resolve().parent))  # for its neighbours
        try:
            # Compiled here, since cached bytecode can outlive an edit made in the same second.
            exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
