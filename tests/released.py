"""What a release offers, and the stores that it writes. `test_promises.py` holds us to both.

Run with a release installed, this writes them to `data/released`. Those there are from 9b32ca6.
"""

import importlib
import inspect
import json
import lzma
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import random_media

import jaxgb as gb

FOLDER = Path(__file__).parent / "data" / "released"
METHODS = {
    "beams": gb.Beams(),
    "beams2": gb.Beams(order=2, width=0.15, spacing=0.7, tol=1e-5),
    "frozen": gb.FrozenBeams(),
    "rays": gb.Rays(),
    "full_wave": gb.FullWave(tol=1e-5),
}
POINTS = np.array([[1.0, 0.0], [1.1, 0.05], [1.3, 0.1]])


def problem():
    def amplitude(x, y):
        return jnp.exp(-5 * x[0] ** 2)

    wave = gb.Wave(amplitude, lambda x, y: x[0], support=(-2.5, 2.5), velocity=0.3j)
    inputs = {"speed": gb.Uniform(1, 1.3), "ripple": gb.Beta(2, 3, 0, 0.1)}
    return gb.Problem(lambda x, y: y[0] + y[1] * jnp.sin(x[0]), [wave], inputs)


def observable(name):
    windows = [gb.Bump(2.2, 0.5), gb.Window(lambda x: gb.Bump(-2, 0.6)(x), (-2.6, -1.4))]
    time = gb.Bump(1.9, 0.1) if name == "beams2" else [1.8, 2.0]
    return gb.qoi(problem(), windows, time=time, eps=1 / 40, method=METHODS[name])


def regularity(store):
    line = {"start": POINTS[0], "end": POINTS[2], "samples": 3, "order": 1, "store": store}
    return gb.regularity(problem(), gb.Bump(2.2, 0.5), time=2, eps=[1 / 40, 1 / 60], **line)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else describe(p.default)]
        for p in parameters
        if p.name != "self" and not p.name.startswith("_")
    ]


def describe(default):
    """A method by the options that were set, since it may gain others."""
    if type(default).__name__ not in gb.__all__:
        return repr(default)
    options = {k: v for k, v in vars(default).items() if v != getattr(type(default), k)}
    return f"{type(default).__name__}({options})"


def members(name, kind):
    """The public methods of a class with their arguments, and its attributes with None."""
    names = {k for base in kind.__mro__ if base.__module__.startswith("jaxgb") for k in vars(base)}
    names |= {k for base in kind.__mro__ for k in vars(base).get("__annotations__", ())}
    # These two join the methods to the package, and take objects that users cannot make.
    public = {k for k in names - {"plan", "better"} if not k.startswith("_") or k == "__call__"}
    found = {k: getattr(kind, k, None) for k in sorted(public)}
    return {f"{name}.{k}": signature(v) if inspect.isroutine(v) else None for k, v in found.items()}


def interface():
    """Every public name, what its calls return, and the command's flags."""
    named = {name: getattr(gb, name) for name in gb.__all__}
    for module in ("examples", "plot"):
        inner = named.pop(module)
        named |= {f"{module}.{name}": getattr(inner, name) for name in inner.__all__}
    found = {}
    for name, value in named.items():
        error = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = None if error else signature(value)
        kind = value if inspect.isclass(value) else inspect.signature(value).return_annotation
        if inspect.isclass(kind) and kind.__module__.startswith("jaxgb"):
            found |= members(name if kind is value else f"{name}()", kind)
    parser = importlib.import_module("jaxgb.cli.main")._parser()
    for verb, sub in parser._subparsers._group_actions[0].choices.items():
        found[f"jaxgb {verb}"] = None
        for action in sub._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"jaxgb {verb} {flag}"] = [repr(action.default), action.nargs]
                found |= {f"jaxgb {verb} {flag} {choice}": None for choice in action.choices or ()}
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    (FOLDER / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    for name in METHODS:
        observable(name).batch(POINTS, store=FOLDER / f"{name}.sqlite")
    regularity(FOLDER / "regularity.sqlite")
    Q, y = random_media.case(13, gb.FrozenBeams())
    Q.batch([y], store=FOLDER / "diffracting.sqlite")
    for path in FOLDER.glob("*.sqlite"):
        path.with_suffix(".sqlite.xz").write_bytes(lzma.compress(path.read_bytes()))
        path.unlink()
