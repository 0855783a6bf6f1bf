"""Values in a user's config that YAML reads otherwise than they were typed."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

_SIXTIES_OR_EIGHTS = re.compile(r"[-+]?(?:\d[\d_]*(?::[0-5]?\d)+(?:\.\d*)?|0\d+)")


def traps(path: Path) -> Iterator[str]:
    """Each in words. A choice should be written as it prints, and no number in base 60 or 8."""

    def search(node: yaml.Node | None, choice: bool) -> Iterator[str]:
        if isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                yield from search(value, key.value in ("choice", "values"))
        elif isinstance(node, yaml.SequenceNode):
            for item in node.value:
                yield from search(item, choice)
        elif (
            isinstance(node, yaml.ScalarNode)
            and node.style is None
            and node.tag.endswith(("int", "float", "bool"))
        ):
            text, value = node.value, yaml.safe_load(node.value)
            word = choice and isinstance(value, bool) and text.lower() not in ("true", "false")
            if word or _SIXTIES_OR_EIGHTS.fullmatch(text):
                yield (
                    f"{path}, line {node.start_mark.line + 1}: YAML reads {text} as {value}. "
                    f'To keep it as typed, write "{text}", and otherwise {value}.'
                )

    yield from search(yaml.compose(path.read_text("utf-8"), yaml.SafeLoader), False)
