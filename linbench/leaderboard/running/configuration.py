"""A sweep's configuration file, in YAML or TOML."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import BaseModel, BeforeValidator, Field

from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.result import checked

_MOST_VALUES = 1_000_000
_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list | dict) else [value])


class Configuration(BaseModel, extra="forbid"):
    """Every key after `ranks` is an argument of `submit`, and is checked as that is."""

    tasks: Annotated[list[str], _ONE_OR_MORE, Field(min_length=1)]
    models: Annotated[list[str] | dict[str, str], _ONE_OR_MORE, Field(min_length=1)]
    ranks: Annotated[list[Any], _ONE_OR_MORE, Field(min_length=1)] = [None]
    seeds: Any = None
    epochs: Any = None
    batch_size: Any = None
    learning_rate: Any = None
    trainer: dict[str, Any] = {}
    author: Any = None
    link: Any = None


def read_configuration(path: Path) -> Configuration:
    if sources.existing(path).stat().st_size > 2**20:
        raise LinbenchError(f"{path} is over 1 MiB, the limit for a sweep's configuration.")
    try:
        content = path.read_bytes()
        if path.suffix.lower() == ".toml":
            return checked(Configuration, tomllib.loads(content.decode("utf-8-sig")))
        return checked(Configuration, yaml.load(content, _StrictLoader))
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise LinbenchError(
            f"{path} is not a sweep's configuration ({' '.join(str(error).split())}). It takes "
            f"the keys {', '.join(Configuration.model_fields)}, in YAML or TOML."
        ) from error


class _StrictLoader(yaml.SafeLoader):
    """Refuses repeated keys and aliases that expand without bound, and reads 1e-3 as a number."""

    def construct_document(self, node: yaml.Node) -> Any:
        if _expanded_size(node, {}) > _MOST_VALUES:
            raise ValueError(f"its aliases expand to over {_MOST_VALUES:,} values")
        return super().construct_document(node)

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise ValueError(f"line {key.start_mark.line + 1} repeats the key {key.value!r}")
            seen.add(key.value)
        return node


_StrictLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def _expanded_size(node: yaml.Node, known: dict[int, int]) -> int:
    if id(node) not in known:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in node.value for child in pair]
        known[id(node)] = 1 + sum(_expanded_size(child, known) for child in children)
    return known[id(node)]
