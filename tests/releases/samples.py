"""Samples of all that a release writes, and a record of its public interface.

To add a release, install it and run this script with its Python, from outside any checkout. That
writes VERSION.zip beside the script. Never write a sample again with a later program.
"""

import inspect
import json
import pickle
import tempfile
import warnings
import zipfile
from pathlib import Path

import torch
import typer

import torchquad_sym as tqs
from torchquad_sym import nn
from torchquad_sym.cli.main import app

FIRST_RELEASE = tqs.__version__ == "0.1.0"  # it has only rules of total degree
CONVENTIONS = ("paper", "basix", "dealii", "gmsh")
READABLE = {"json": "json", "table": "txt", "csv": "csv", "npz": "npz"}  # and their suffixes
CODE = ("c", "c-source", "fortran", "fortran95", "python", "julia")

# By the name of the store. No search here reaches its lower estimate, so each can go on.
SEARCHES = {
    "find": ("find", ["tri", 6, 15], {}),
    "find-options": (
        "find",
        ["quad", 5],
        {"decomposition": [0, 1, 2, 0], "weights": "lstsq", "allow_negative": True, "margin": 0.01},
    ),
    "minimize": ("minimize", ["tri", 7], {}),
    "sweep": ("sweep", [["tri"], [3, 7]], {}),
}
DESIGNED_SEARCHES = {
    "gauss": ("minimize", ["tri", 5], {"facets": "gauss"}),
    "free": ("minimize", ["tet", 4], {"facets": "free"}),
    "pin": ("minimize", ["tri", 4], {"pin": [[-1, -1]]}),
    "orbits": ("find", ["tri", 3, 10], {"orbits": {"vertex": 1, "edge-middle": 1}}),
    "custom": ("minimize", ["quad", 7], {"space": "custom"}),
    "weighted": ("minimize", ["quad", 7], {"space": "weighted"}),
}


def growth(x):
    return torch.exp(x[:, :1] * x[:, 1:] / 4)


def bowl(x):
    return 1 + x.square().sum(-1) / 10


def search(name, store, **more):
    function, arguments, options = (SEARCHES | DESIGNED_SEARCHES)[name]
    if "space" in options:
        weight = bowl if options["space"] == "weighted" else None
        options = options | {"space": tqs.Space(growth, weight)}
    return getattr(tqs, function)(*arguments, store=store, **options, **more)


def facts(rule):
    """Every digit and claim of a rule, as plain data."""
    on_facets = getattr(rule, "exact_facet_weights", None)
    return {
        "shape": rule.shape,
        "rows": [list(map(str, row)) for row in rule.rows],
        "degree": rule.degree,
        "digits": rule.digits,
        "provenance": rule.provenance,
        "space": getattr(rule, "space", "total"),
        "facets": getattr(rule, "facet_family", None),
        "facet_weights": on_facets and list(map(str, on_facets)),
        "pinned": list(getattr(rule, "pinned", ())),
        "decomposition": rule.decomposition and list(rule.decomposition),
    }


def rule_from(facts):
    claims = {k: v for k, v in facts.items() if k not in ("shape", "rows", "decomposition")}
    points, weights = [row[:-1] for row in facts["rows"]], [row[-1] for row in facts["rows"]]
    return tqs.Rule(facts["shape"], points, weights, **claims)


def written(rules, options):
    """The text of the rules, or None if the writer refuses them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return tqs.dumps(rules, **options)
        except (tqs.InputError, tqs.ConvergenceError):
            return None


def output(layer):
    """The points and weights that a layer on a triangle or a square gives."""
    if isinstance(layer, nn.WeightedRule):
        return torch.column_stack(layer(bowl)).detach()
    corners = torch.tensor([[[0, 0], [2, 0], [0, 3], [2, 4]]], dtype=torch.float64)
    vertices = corners[:, :3] if layer.shape == "tri" else corners
    if type(layer).__name__ == "FacetQuadrature":
        points, weights, _ = layer.points_weights_and_normals(vertices, 1)
    else:
        points, weights = layer.points_and_weights(vertices)
    return torch.column_stack([points[0], weights[0]]).detach()


def instances():
    """One of each public class, since an instance has attributes that its class has not."""
    rule, seen = tqs.get("tri", 2), []
    tqs.minimize("tri", 2, target=3, seed=1, progress=seen.append)
    made = [rule, tqs.verify(rule), seen[0], tqs.SearchError("none"), tqs.SearchInterrupted()]
    made += [nn.Quadrature(rule), nn.LearnableRule(rule), nn.WeightedRule(rule)]
    if not FIRST_RELEASE:
        table = nn.Quadrature(rule).tabulate(torch.eye(3, 2, dtype=torch.float64)[None])
        made += [tqs.Space(growth), nn.FacetQuadrature("tri", 2), table]
    return {type(instance).__name__: instance for instance in made}


def defaults(parameters):
    """Those that are plain values. None is left out, since it leaves the choice to the program."""
    return {p.name: p.default for p in parameters if isinstance(p.default, int | float | str)}


def parameters(function):
    """The names that can be given in order, all the names, and those that must be given."""
    every = inspect.signature(function).parameters.values()
    return {
        "positional": [p.name for p in every if p.kind == p.POSITIONAL_OR_KEYWORD],
        "names": [p.name for p in every],
        "required": [p.name for p in every if p.default is p.empty],
    }


def interface():
    """The public names, the parameters of each function and method, the flags and the defaults."""
    public = {name: getattr(tqs, name) for name in tqs.__all__}
    public |= {f"nn.{name}": getattr(nn, name) for name in nn.__all__}
    inherited = {*dir(torch.nn.Module()), *dir(Exception), *dir(tuple)} - {"forward"}
    for owner, instance in instances().items():
        own = [name for name in dir(instance) if name[0] != "_" and name not in inherited]
        public |= {f"{owner}.{name}": getattr(instance, name) for name in own}
    signatures, values = {}, {}
    for name, value in public.items():
        if name in ("InputError", "ConvergenceError"):
            continue  # they take what any exception takes
        if inspect.isclass(value) or inspect.isfunction(value) or inspect.ismethod(value):
            signatures[name] = parameters(value)
            values[name] = defaults(inspect.signature(value).parameters.values())
    root, flags = typer.main.get_command(app), []
    for name, command in {"": root, **root.commands}.items():
        values[f"torchquad-sym {name}"] = defaults(command.params)
        for parameter in command.params:
            if parameter.param_type_name == "argument":
                flags.append(f"{name} ARGUMENT")
                continue
            value = "" if parameter.is_flag else " VALUE"
            flags += [f"{name} {flag}{value}" for flag in parameter.opts + parameter.secondary_opts]
    return {"names": sorted(public), "signatures": signatures, "flags": flags, "defaults": values}


def _rules(found):
    rules = {shape: tqs.get(shape, 3) for shape in ("tri", "quad", "tet", "pri", "pyr", "hex")}
    rules["doubles"] = found["minimize"]
    rules["asymmetric"] = tqs.Rule("quad", [["0.5", "0"], ["-0.5", "0"]], ["2", "2"], degree=1)
    if not FIRST_RELEASE:
        rules["element"] = tqs.get("pyr", 2, space="element")
        rules["lobatto"] = tqs.get("tri", 3, facets="lobatto")
        rules["lobatto-product"] = tqs.get("quad", 3, facets="lobatto")
        rules["line"] = tqs.get("line", 5)
        rules |= {name: found[name] for name in DESIGNED_SEARCHES}
    return rules


def _write_stores(folder):
    found = {}
    for name in SEARCHES if FIRST_RELEASE else SEARCHES | DESIGNED_SEARCHES:
        rules = search(name, folder / f"{name}.sqlite", seed=1, walltime=2)
        found[name] = rules[0] if isinstance(rules, list) else rules
    return found


def _write_files(folder, rules):
    several = list(rules.values())
    for number, (name, rule) in enumerate([*rules.items(), ("several", several)]):
        for turn, (format, suffix) in enumerate(READABLE.items()):
            convention = CONVENTIONS[(number + turn) % len(CONVENTIONS)]
            tqs.save(rule, folder / f"{name}.{suffix}", format=format, convention=convention)
    tqs.save(rules["pyr"], folder / "pyr.compact", format="compact")
    tqs.save(rules["tri"], folder, format="pyfr")
    if not FIRST_RELEASE:
        tqs.save(rules["tet"], folder / "plain.csv", format="plain-csv")


def _write_pickles(folder, rules):
    fresh = pickle.dumps(rules)
    record = {name: facts(rule) for name, rule in rules.items()}  # which reads their orbits
    assert pickle.dumps(rules) != fresh
    (folder / "rules.pickle").write_bytes(fresh)
    (folder / "rules-with-orbits.pickle").write_bytes(pickle.dumps(rules))
    return record


def _write_layers(folder):
    layers = [nn.Quadrature("tri", 4), nn.LearnableRule("tri", 7), nn.WeightedRule("quad", 5)]
    if not FIRST_RELEASE:
        layers += [
            nn.Quadrature("quad", 4, space="element"),
            nn.Quadrature(tqs.get("tri", 3, facets="lobatto"), ordering="gmsh"),
            nn.FacetQuadrature("tri", 4),
            nn.WeightedRule("quad", 3, weight_degree=8, tolerance=1e-12),
        ]
    with torch.no_grad():
        layers[1].theta += 0.01  # as training would
    outputs = [output(layer) for layer in layers]
    claims = ("shape", "degree", "npts", "space", "facet_family", "ordering")
    records = [
        {
            "class": type(layer).__name__,
            "claims": {name: getattr(layer, name) for name in claims if hasattr(layer, name)},
            "state": layer.state_dict(),
            "output": values,
        }
        for layer, values in zip(layers, outputs)
    ]
    torch.save(records, folder / "states.pt")
    torch.save(layers, folder / "layers.pt")


def _texts(record):
    """Each rule in every format. The conventions take turns, which keeps the test quick."""
    jobs = []
    groups = [[name] for name in record] + [["tri", "doubles", "tet"], list(record)]
    for number, names in enumerate(groups):
        jobs += [(names, {"format": format}) for format in ("compact", "pyfr")]
        for turn, format in enumerate(("table", "csv", "plain-csv", "json", *CODE)):
            convention = CONVENTIONS[(number + turn) % len(CONVENTIONS)]
            jobs.append((names, {"format": format, "convention": convention}))
    for format in ("c", "fortran", "julia"):
        types = ("float", "long-double", "quad")
        jobs += [(["lobatto"], {"format": format, "type": type}) for type in types]
    jobs += [(["tet"], {"format": format, "digits": 12}) for format in ("table", "json", "c")]
    rules = {name: rule_from(facts) for name, facts in record.items()}
    return [
        {"rules": names, "options": options, "text": written([rules[n] for n in names], options)}
        for names, options in jobs
    ]


def write_archive(folder):
    rules = _rules(_write_stores(folder))
    _write_files(folder, pickle.loads(pickle.dumps(rules)))
    files = {path.name: list(map(facts, tqs.load(path))) for path in sorted(folder.iterdir())}
    record = {"files": files, "rules": _write_pickles(folder, rules), "interface": interface()}
    record["texts"] = [] if FIRST_RELEASE else _texts(record["rules"])
    _write_layers(folder)
    (folder / "record.json").write_text(json.dumps(record))
    target = Path(__file__).with_name(f"{tqs.__version__}.zip")
    with zipfile.ZipFile(target, "x", zipfile.ZIP_LZMA) as archive:
        for path in sorted(folder.iterdir()):
            archive.write(path, path.name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_archive(Path(folder))
