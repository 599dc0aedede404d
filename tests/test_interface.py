"""What a release's manual showed stays: names, signatures and flags may be added, and never removed.

`released/` has those of the last release. `python -m tests.test_interface` prints all of the present code's,
from which the next record keeps the ones that its manual shows.
"""

import argparse
import dataclasses
import inspect
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import jdentree as jd
from jdentree.cli.main import build_parser as parser

HERE = Path(__file__).parent
MODULES = ["jdentree", *(f"jdentree.{m}" for m in ("plot", "export", "interop.numpyro", "interop.sklearn"))]
SPECIAL = ("__getitem__", "__iter__", "__len__")
# CHANGELOG.md has the upgrade step for each.
CHANGED = {f"jdentree.Conditional.{method}(rounded)" for method in ("cdf", "quantile")} | {"impute --keep"}


def generated(member):
    """scikit-learn adds methods of its own to each subclass."""
    return type(member).__module__.startswith("sklearn")


def members(name, value):
    """A public name and, for a class, the public members that this package gives it."""
    yield name, value
    for base in inspect.getmro(value) if inspect.isclass(value) else ():
        if base.__module__.startswith("jdentree"):
            for key, member in vars(base).items():
                if (key[0] != "_" or key in SPECIAL) and hasattr(value, key) and not generated(member):
                    yield f"{name}.{key}", inspect.getattr_static(value, key)


def public():
    schema = type(jd.load(HERE / "saved" / "cart-1.jd").schema)
    found = dict(members("schema", schema))
    for module in map(import_module, MODULES):
        for name in module.__all__:
            found |= members(f"{module.__name__}.{name}", getattr(module, name))
    return found


def default_of(parameter):
    """A default that is an object may change its own settings."""
    value = parameter.default
    if value is parameter.empty:
        return "required"
    return type(value).__name__ if dataclasses.is_dataclass(value) else repr(value)


def parameters(value):
    """[name, kind, default] of each. A class that users never construct has private ones."""
    if not (inspect.isfunction(value) or inspect.isclass(value)):
        return None
    found = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, default_of(p)] for p in found if p.name[0] != "_"]


def flags(command):
    """Each flag's number of values, and whether it is required."""
    return {
        name: [action.nargs, action.required]
        for action in command._actions
        for name in action.option_strings or [f"argument {action.metavar}"]
    }


def interface():
    found = {name: parameters(value) for name, value in public().items()}
    (commands,) = (a.choices for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {"python": found, "shell": {n: flags(c) for n, c in {"jdentree": parser(), **commands}.items()}}


def breaks(old, new):
    """What a program that was written against `old` would miss in `new`."""
    for name, before in old["python"].items():
        if name not in new["python"] or (before is None) != (new["python"][name] is None):
            yield name
            continue
        before, after = before or [], new["python"][name] or []
        for place, parameter in enumerate(before):
            by_place = parameter[1] != "KEYWORD_ONLY"
            if parameter not in (after[place : place + 1] if by_place else after):
                yield f"{name}({parameter[0]})"
        for parameter in after:
            if parameter not in before and parameter[2] == "required" and "VAR" not in parameter[1]:
                yield f"{name}({parameter[0]})"
    for command, before in old["shell"].items():
        after = new["shell"].get(command, {})
        yield from (f"{command} {flag}" for flag in before if after.get(flag) != before[flag])
        yield from (f"{command} {flag}" for flag in after if flag not in before and after[flag][1])


@pytest.mark.parametrize("record", sorted(HERE.glob("released/*.json")), ids=lambda path: path.stem)
def test_nothing_released_is_lost(record):
    assert set(breaks(json.loads(record.read_text()), interface())) <= CHANGED


@pytest.mark.parametrize(
    ("change", "lost"),
    [
        (lambda new: new["python"].update(more=[]), []),
        (lambda new: new["python"]["jdentree.fit"].append(["more", "KEYWORD_ONLY", "None"]), []),
        (lambda new: new["python"].pop("schema.offset"), ["schema.offset"]),
        (lambda new: new["python"]["jdentree.load"].pop(), ["jdentree.load(leaves)"]),
        (
            lambda new: new["python"]["jdentree.save"].reverse(),
            ["jdentree.save(model)", "jdentree.save(path)"],
        ),
        (lambda new: new["shell"]["score"].pop("--by-column"), ["score --by-column"]),
    ],
)
def test_an_addition_passes_and_a_removal_fails(change, lost):
    old, new = (json.loads((HERE / "released" / "0.3.json").read_text()) for _ in range(2))
    change(new)
    assert list(breaks(old, new)) == lost


@pytest.mark.parametrize(
    "command", [[sys.executable, "-m", "jdentree"], [Path(sys.executable).with_name("jdentree")]]
)
def test_the_module_and_the_script_both_run(command):
    model = HERE / "saved" / "cart-1.jd"
    done = subprocess.run([*command, "show", model], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("Network of")


def test_every_public_name_has_a_docstring_with_its_arguments_and_result():
    lacks = []
    for name, value in public().items():
        if name.endswith(SPECIAL) or not (callable(value) or isinstance(value, property)):
            continue
        text = value.__doc__ or ""
        names = [p[0] for p in parameters(value) or [] if p[0] != "self" and "VAR" not in p[1]]
        gives = inspect.isfunction(value) and inspect.signature(value).return_annotation is not None
        wanted = [f" {parameter}: " for parameter in names] + ["Returns:"] * gives
        lacks += [name] * (not text) + [f"{name} {part}" for part in wanted if part not in text]
    assert lacks == []


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in found.items()) + "\n}"
        for part, found in interface().items()
    )
    print("{" + ",\n".join(parts) + "}")
