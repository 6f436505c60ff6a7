"""What a release offers, and the stores that it writes. `test_promises.py` holds us to both.

With a release on the path, `python released.py COMMIT` writes them to `data/released/COMMIT`.
"""

import importlib
import inspect
import json
import lzma
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import random_media
from measurements import CALIBRATION_ENV, pekeris

import jaxgb as gb

FOLDER = Path(__file__).parent / "data" / "released"
RELEASES = "9b32ca6", "6a8aee3"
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


def wells():
    source = gb.Source(
        lambda y: (0.0, y[1]), strength=lambda y: 1j * y[0], pattern=lambda e: 1 + 0.5 * e[0]
    )
    return gb.Problem(
        lambda x, y: y[0] + 0.02 * x[1],
        source,
        {"speed": gb.Uniform(1, 1.3), "depth": gb.Uniform(0, 0.1)},
        attenuation=lambda x, y, frequency: 0.02 * frequency * (1 + 0.01 * x[1] ** 2),
    )


def sea(depth=100):
    inputs = {"sand": gb.Uniform(1, 1.3), "tide": gb.Uniform(0, 0.1)}
    source = gb.Source(lambda y: (0.0, 30 + y[1]))
    return pekeris(depth, lambda y: 1500 + 90 * y[0], inputs, source)


def from_a_file(kind="S"):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sea.env"
        path.write_text(
            CALIBRATION_ENV.replace("CVW", f"{kind}VWT").replace("40.0 1500", "40.0 1497")
        )
        path.with_suffix(".ssp").write_text(
            "3\n0 0.3 1\n1500 1503 1501\n1497 1492 1499\n1500 1501 1498"
        )
        problem = gb.read_env(path).problem
    return problem.replace(speed=lambda x, y: problem.speed(x, y) + y[0], inputs=sea().inputs)


RECEIVERS, HYDROPHONES = [(8.0, 0), (6, 3)], [(400.0, 20), (600, 50)]
RECORD = {"wavelet": gb.Ricker(1), "times": np.arange(4, 11, 0.1)}
# Each observable of sources, from 6a8aee3 on.
SOURCES = {
    "source_qoi": lambda: gb.qoi(wells(), gb.Bump((8, 0), 1), frequency=2),
    "source_limit": lambda: gb.qoi(wells(), gb.Bump((8, 0), 1), frequency=2, method=gb.Rays()),
    "travel_times": lambda: gb.travel_times(wells(), RECEIVERS),
    "traces": lambda: gb.traces(wells(), RECEIVERS, **RECORD),
    "sloping_loss": lambda: gb.receiver_loss(
        sea(([0, 700], [100, 85])), HYDROPHONES, frequency=250, coherent=False
    ),
    "level_loss": lambda: gb.receiver_loss(sea(), HYDROPHONES, frequency=250, method=gb.FullWave()),
    "file_loss": lambda: gb.receiver_loss(
        from_a_file(), HYDROPHONES, frequency=250, method=gb.FullWave()
    ),
}
# Files whose corners that release rounded, by the letter of their profile.
CORNERED = {
    f"cornered_{kind}": lambda kind=kind: gb.receiver_loss(
        from_a_file(kind), HYDROPHONES, frequency=250
    )
    for kind in "CQ"
}


def unpacked(release, name, folder):
    """The path of a copy of a store that the release wrote."""
    path = folder / f"{name}.sqlite"
    path.write_bytes(lzma.decompress((FOLDER / release / f"{name}.sqlite.xz").read_bytes()))
    return path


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
    (folder := FOLDER / sys.argv[1]).mkdir()
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    for name in METHODS:
        observable(name).batch(POINTS, store=folder / f"{name}.sqlite")
    for name, make in (SOURCES | CORNERED).items():
        make().batch(POINTS, store=folder / f"{name}.sqlite")
    regularity(folder / "regularity.sqlite")
    Q, y = random_media.case(13, gb.FrozenBeams())
    Q.batch([y], store=folder / "diffracting.sqlite")
    for path in folder.glob("*.sqlite"):
        path.with_suffix(".sqlite.xz").write_bytes(lzma.compress(path.read_bytes()))
        path.unlink()
