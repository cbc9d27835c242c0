"""List the models, or one model's settings with their meanings."""

import argparse
import json
import textwrap
from typing import Any

_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a name, or file.py:name")
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    parser.set_defaults(kernel=None, out=None)


def run(arguments: argparse.Namespace) -> tuple[int, str]:
    from cpjax.models import ANALYSES, get_analysis

    if arguments.model is None:
        listed = [_outline(model) for model in ANALYSES.values()]
        return 0, json.dumps({"models": listed}, indent=2) if arguments.json else _as_list(listed)
    model = get_analysis(arguments.model)
    page = _outline(model) | {"settings": _settings(model)}
    return 0, json.dumps(page, indent=2, default=str) if arguments.json else _as_page(page)


def _outline(model: Any) -> dict[str, Any]:
    return {
        "name": model.name,
        "description": model.synopsis(),
        "data_kinds": list(model.data_kinds),
        "kernels": list(getattr(model, "kernels", ())),
    }


def _settings(model: Any) -> list[dict[str, Any]]:
    """Describe each of a model's settings once, with any choices to which it is limited."""
    entries: dict[tuple[str, str, str], dict[str, Any]] = {}
    for choice, schema in model.schemas().items():
        for name, setting in schema.items():
            values = {"default": setting.default, "published": setting.published}
            shown = {prior: _show(x) for prior, x in values.items() if x is not ...}
            entry = {"name": name, "meaning": setting.help, **shown, "only_with": []}
            entry = entries.setdefault((name, setting.help, str(shown)), entry)
            entry["only_with"] += [choice] if choice else []
    return list(entries.values())


def _show(value: Any) -> str:
    """Format a setting's value as ``--set`` would take it."""
    if isinstance(value, tuple | list):
        return ",".join(map(_show, value))
    if isinstance(value, float):
        return f"{value:g}"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return (
        "from the data or other settings" if callable(value) else str(getattr(value, "name", value))
    )


def _entries(pairs: list[tuple[str, str]]) -> list[str]:
    """Format (name, text) pairs as two columns, with the text wrapped."""
    width = max(len(name) for name, _ in pairs) + 4
    return [
        textwrap.fill(
            text or "-",
            _WIDTH,
            initial_indent=f"  {name}".ljust(width),
            subsequent_indent=" " * width,
        )
        for name, text in pairs
    ]


def _as_list(models: list[dict[str, Any]]) -> str:
    pairs = [(x["name"], f"{x['description']} For {', '.join(x['data_kinds'])}.") for x in models]
    return "\n".join([*_entries(pairs), "", "For one model's settings: cpjax models MODEL"])


def _as_page(page: dict[str, Any]) -> str:
    lines = [
        textwrap.fill(f"{page['name']}: {page['description']}", _WIDTH),
        f"Data: {', '.join(page['data_kinds'])}.",
        f"Kernels: {', '.join(page['kernels']) or 'none, since nothing is sampled'}.",
    ]
    sections: dict[str, list[tuple[str, str]]] = {}
    for entry in page["settings"]:
        text = entry["meaning"].rstrip(".") + "." if entry["meaning"] else ""
        for prior, title in (("default", "Default"), ("published", "With --prior published")):
            text += f" {title}: {entry[prior]}." if prior in entry else ""
        title = "With " + " or ".join(entry["only_with"]) if entry["only_with"] else ""
        sections.setdefault(title or "Settings, as --set NAME=VALUE", []).append(
            (entry["name"], text)
        )
    for title, pairs in sections.items():
        lines += ["", textwrap.fill(f"{title}:", _WIDTH), *_entries(pairs)]
    return "\n".join(lines)
