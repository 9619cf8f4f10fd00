"""Every public argument is described in its docstring, and every description has its argument."""

import dataclasses
import inspect
import re

import pytest

import biotfd
import biotfd.reference

MODULES = (biotfd, biotfd.analysis, biotfd.presets, biotfd.reference)
# Users are handed these and never construct them, so the manual shows no signature.
NOT_CONSTRUCTED = (biotfd.State,)


def public_methods(cls):
    """Own and inherited methods by name, without those of other packages."""
    for name, method in inspect.getmembers(cls, lambda each: inspect.isroutine(each) and callable(each)):
        ours = (getattr(method, "__module__", None) or "").startswith("biotfd.")
        if ours and not name.startswith("_") and ":meta private:" not in (inspect.getdoc(method) or ""):
            yield name, method


def public_callables():
    for module in MODULES:
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and item not in NOT_CONSTRUCTED:
                yield pytest.param(item, id=name)
            if inspect.isclass(item):
                yield from (pytest.param(method, id=f"{name}.{key}") for key, method in public_methods(item))


def is_record(item):
    return dataclasses.is_dataclass(item) or hasattr(item, "_fields")


def arguments(item):
    if inspect.isclass(item) and not is_record(item):
        item = item.__init__
        if not inspect.isfunction(item):  # that of a built-in exception
            return set()
    return set(inspect.signature(item).parameters) - {"self"}


def entries(docstring, section):
    """The names that have a description in a Google-style section. Several may share one: ``a, b: Both.``"""
    body = re.search(rf"^{section}:\n((?: +.*\n|\n)*)", docstring + "\n", re.M)
    heads = re.findall(r"^ {4}([*\w][*\w, ]*)(?: \(.*?\))?:(?: +|\n {5,})\S", body[1] if body else "", re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def faults(item):
    """The arguments without a description, and the descriptions without an argument."""
    docstring = inspect.getdoc(item) or ""
    described = entries(docstring, "Args")
    if is_record(item) and not described:
        described = entries(docstring, "Attributes") - (set(dir(item)) - arguments(item))
    return sorted(arguments(item) - described), sorted(described - arguments(item))


@pytest.mark.parametrize("item", list(public_callables()))
def test_the_docstring_describes_exactly_the_arguments(item):
    missing, unknown = faults(item)
    assert not missing and not unknown, f"not described: {missing}; no such argument: {unknown}"


def test_a_missing_an_empty_and_a_stale_entry_are_found():
    def function(good, empty, missing, *rest):
        """A summary.

        Args:
            good: Its text, which goes on in a line that starts with
                missing: and is no entry.
            empty:
            *rest: Further ones.
            stale: It was removed.

        Returns:
            missing: No argument.
        """

    assert faults(function) == (["empty", "missing"], ["stale"])
