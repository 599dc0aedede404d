"""The ways in: both commands run, and every public name is documented."""

import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

HERE = Path(__file__).parent
MODULES = ["jdentree", *(f"jdentree.{m}" for m in ("plot", "export", "interop.numpyro", "interop.sklearn"))]
SPECIAL = ("__getitem__", "__iter__", "__len__")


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
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            found |= members(f"{module.__name__}.{name}", getattr(module, name))
    return found


def arguments(value):
    """The names of those that need describing. A class that users never construct has private ones."""
    if not (inspect.isfunction(value) or inspect.isclass(value)):
        return []
    named = (p.name for p in inspect.signature(value).parameters.values() if "VAR" not in p.kind.name)
    return [name for name in named if name != "self" and name[0] != "_"]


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
        gives = inspect.isfunction(value) and inspect.signature(value).return_annotation is not None
        wanted = [f" {parameter}: " for parameter in arguments(value)] + ["Returns:"] * gives
        lacks += [name] * (not text) + [f"{name} {part}" for part in wanted if part not in text]
    assert lacks == []
