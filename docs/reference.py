"""An MkDocs hook that fills reference.md from the comments in conf/ and from premov.__all__."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import premov

CONF = Path(__file__).resolve().parent.parent / "conf"
GROUPS = [
    "data",
    "preprocess",
    "model",
    "split",
    "trainer",
    "optimizer",
    "scheduler",
    "loss",
    "augment",
    "logger",
    "debug",
]
_KEY = re.compile(r"(?P<indent> *)(?P<name>\w+):\s*(?P<value>.*?)(?:  # (?P<comment>.*))?")
log = logging.getLogger("mkdocs.hooks.reference")


@dataclass(frozen=True)
class Key:
    name: str
    value: str
    meaning: str


def on_page_markdown(markdown: str, **_: object) -> str:
    for mark, sections in {"<!-- keys -->": _key_sections, "<!-- api -->": _api_sections}.items():
        if mark in markdown:
            markdown = markdown.replace(mark, "\n\n".join(sections()))
    return markdown


def _api_sections() -> Iterator[str]:
    for name in premov.__all__:
        yield f"::: premov.{name}\n    options:\n      heading_level: 3"


def _key_sections() -> Iterator[str]:
    explained = {key.name for file in CONF.rglob("*.yaml") for key in _keys(file) if key.meaning}
    for title, name in (("Keys of every run", "config"), ("Keys of premov tune", "tune")):
        yield f"### {title}"
        yield from _preset(CONF / f"{name}.yaml", explained)
    for group in GROUPS:
        yield f"### {group}"
        # The presets that explain the most come first, since the others refer to them.
        files = sorted((CONF / group).glob("*.yaml"))
        for file in sorted(files, key=lambda file: -sum(bool(k.meaning) for k in _keys(file))):
            yield f"#### {group}={file.stem}"
            yield from _preset(file, explained)
    for group in ("tune/sampler", "tune/pruner"):
        yield f"### {group}"
        for file in sorted((CONF / group).glob("*.yaml")):
            yield f'```yaml title="{group}/{file.name}"\n{file.read_text("utf-8")}```'
    yield "### search"
    yield "These are the settings that [`premov tune`](sweeps.md) tries for each model."
    for file in sorted((CONF / "search").glob("*.yaml")):
        yield f'```yaml title="search/{file.name}"\n{file.read_text("utf-8")}```'


def _preset(file: Path, explained: set[str]) -> Iterator[str]:
    text, keys = file.read_text("utf-8"), list(_keys(file))
    opening = text.removeprefix("# @package _global_\n").partition("\n\n")[0]
    yield " ".join(line[2:] for line in opening.splitlines() if line.startswith("# "))
    if base := re.search(r"^defaults: \[(\w+), _self_\]", text, re.MULTILINE):
        yield f"It starts from `{file.parent.name}={base[1]}`."
    if recipe := re.search(r"override /preprocess\S*: (\w+)", text):
        yield f"It brings `preprocess={recipe[1]}`."
    if rows := [f"| `{k.name}` | {_value(k.value)} | {k.meaning} |" for k in keys if k.meaning]:
        yield "\n".join(["| Key | Default | Meaning |", "| --- | --- | --- |", *rows])
    if others := [key for key in keys if not key.meaning]:
        yield f"It sets {', '.join(f'`{key.name}={key.value}`' for key in others)}."
    for key in others:
        if key.name not in explained:
            log.warning("No comment in conf/ explains %s. Add one to %s.", key.name, file)


def _value(value: str) -> str:
    """Each item of a list stands alone, so that a long list can wrap."""
    return "required" if value == "???" else ", ".join(f"`{v}`" for v in value.split(", "))


def _keys(file: Path) -> Iterator[Key]:
    """The keys by their names on the command line, each with the comment above it or beside it."""
    text = file.read_text("utf-8")
    is_global = file.parent == CONF or text.startswith("# @package _global_")
    parents: list[str] = []
    comment: list[str] = []
    for line in text.splitlines():
        if line.lstrip().startswith("#"):
            comment.append(line.strip("# "))
            continue
        if match := _KEY.fullmatch(line):
            parents[len(match["indent"]) // 2 :] = [match["name"]]
            is_setting = not {"defaults", "hydra", "name", "_target_"} & set(parents)
            if match["value"] and is_setting:
                name = ".".join(parents if is_global else [file.parent.name, *parents])
                yield Key(name, match["value"], match["comment"] or " ".join(comment))
        comment = []
