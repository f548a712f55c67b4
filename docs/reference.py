"""Writes reference.md from the public names and their docstrings."""

import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

PAGE = Path(__file__).with_suffix(".md")
PACKAGES = [
    "flows",
    "flows.totals",
    "markov",
    "markov.intervals",
    "cohorts",
    "cohorts.measures",
    "schedules",
    "accounts",
    "zones",
    "io",
    "study",
    "report",
    "kernels",
    "errors",
]
_INTRODUCTION = """# Reference

This page is made from the docstrings, by `python docs/reference.py`. `migcore` itself has {}, and the errors.
Every result has `to_xarray()` and `to_frame()`.
"""


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def markdown(thing):
    """A docstring, with its lists of arguments as bullets."""
    paragraphs = []
    for paragraph in inspect.cleandoc(thing.__doc__ or "").split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading in ("Args:", "Attributes:", "Raises:"):
            items = [" ".join(item.split()).split(": ", 1) for item in re.split(r"\n(?= {4}\S)", body)]
            bullets = [f"- {'Raises ' * (heading == 'Raises:')}`{name}`: {text}" for name, text in items]
            paragraph = "\n".join(bullets)
        elif re.match(r"-{3,}\n", body):
            paragraph = numpydoc_section(heading, body.partition("\n")[2])
        paragraphs.append(paragraph.replace("``", "`").replace("::", ":"))
    return "\n\n".join(paragraphs)


def numpydoc_section(heading, body):
    if heading == "Examples":
        return "\n".join(f"    {line}" for line in body.splitlines())
    lead = {"Returns": "Returns ", "Raises": "Raises "}.get(heading, "")
    bullets = []
    for item in re.split(r"\n(?=\S)", body):
        first, _, text = item.partition("\n")
        name, _, kind = first.partition(" : ")
        bullets.append(f"- {lead}`{name}`{kind and f' ({kind})'}{text and ': '}{' '.join(text.split())}")
    return "\n".join(bullets)


def members(kind):
    for name in [name for name in vars(kind) if not name.startswith("_")]:
        thing = getattr(kind, name)
        if inspect.isroutine(thing) and not isinstance(thing, cached_property):
            name += signature(thing)
        elif not isinstance(thing, property | cached_property):
            continue
        text = markdown(thing).replace("\n", "\n  ").replace("\n  \n", "\n\n")
        yield f"- `.{name}`{text and ': '}{text}"


def entry(name, thing):
    if not callable(thing):
        return f"`{name} = {dict(thing) if hasattr(thing, 'keys') else thing!r}`"
    is_class = inspect.isclass(thing)
    made_by_users = not is_class or name in ("ByStep", "Control", "EventModel", "Factored", "Stepper")
    parts = [f"### {name}", f"`{name}{signature(thing)}`" if made_by_users else "", markdown(thing)]
    if is_class:
        fields = [f"`{field}`" for field in getattr(thing, "__dataclass_fields__", ()) if not field.startswith("_")]
        parts += [
            f"Its fields are {', '.join(fields)}." * bool(fields and not made_by_users),
            "\n".join(members(thing)),
        ]
    return "\n\n".join(filter(None, parts))


def text():
    top = importlib.import_module("migcore")
    calls = [name for name in top.__all__ if callable(getattr(top, name)) and name not in top.errors.__all__]
    parts = [_INTRODUCTION.format(", ".join(f"`{name}`" for name in calls))]
    parts.append(", ".join(f"[{name}](#migcore{name.replace('.', '')})" for name in PACKAGES))
    for name in PACKAGES:
        package = importlib.import_module(f"migcore.{name}")
        things = {each: getattr(package, each) for each in sorted(package.__all__, key=lambda each: each[0].isupper())}
        parts += [f"## migcore.{name}", markdown(package)]
        parts += [entry(each, thing) for each, thing in things.items() if not inspect.ismodule(thing)]
    return "\n\n".join(part.strip("\n") for part in parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), "utf-8")
