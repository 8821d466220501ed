"""The package as a whole: its layers, its public names and its imports."""

import ast
import graphlib
import importlib.metadata
import inspect
import os
import subprocess
import sys

from support import ROOT

import forestall as fs
from forestall import plot

LAYERS = ["_base", "_runtime", "_numerics", "laws", "degradation", "decisions", "records"]
LAYERS += ["models", "fitting", "study", "storage", "plot"]
SOURCE = ROOT / "src" / "forestall"


def imports():
    """Each relative import, as the parts of the importing and of the imported module's name."""
    for path in SOURCE.glob("*/**/*.py"):
        here = path.relative_to(SOURCE).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                yield here, (*here[: -node.level], *(node.module or node.names[0].name).split("."))
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert "forestall" not in ast.unparse(node), f"{path} has an absolute import"


def test_imports_point_down_the_layers():
    pairs = list(imports())
    assert len(pairs) > 100
    assert [(a, b) for a, b in pairs if LAYERS.index(b[0]) > LAYERS.index(a[0])] == []


def test_no_modules_import_each_other():
    graph = {}
    for here, there in imports():
        graph.setdefault((*here[:-1], here[-1].removesuffix(".py")), []).append(there)
    graphlib.TopologicalSorter(graph).prepare()


def test_the_version_is_that_of_the_installed_package():
    assert fs.__version__ == importlib.metadata.version("forestall")


def test_every_public_name_has_a_docstring_and_a_place_in_the_reference():
    reference = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.md"))
    for module in (fs, plot):
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__ and not value.__doc__.startswith(f"{name}("), name
            assert f"::: {module.__name__}.{name}\n" in reference, name
            assert inspect.isclass(value) or "Returns:" in value.__doc__, name
            members = inspect.getmembers(value, callable) if inspect.isclass(value) else ()
            for label, member in members:
                assert label.startswith("_") or inspect.getdoc(member), f"{name}.{label}"


IMPORT = """
import sys
import jax
before = dict(jax.config.values)
for extra in ("matplotlib", "pandas", "xarray"):
    sys.modules[extra] = None
import forestall as fs
assert dict(jax.config.values) == before
for output in ("pandas", "xarray"):
    try:
        fs.sweep(lambda a: a, a=[1.0], output=output)
    except ImportError as error:
        print(error)
try:
    from forestall import plot
except ImportError as error:
    print(error)
"""


def test_importing_changes_no_setting_and_a_missing_extra_is_named():
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    text = subprocess.check_output([sys.executable, "-c", IMPORT], env=environment, text=True)
    assert all(f"forestall[{extra}]" in text for extra in ("pandas", "xarray", "plot"))


def private_members(*paths):
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in paths]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    members = (getattr(node, "target", node) for each in classes for node in each.body)
    names = {getattr(member, "name", None) or getattr(member, "id", "") for member in members}
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


def test_models_use_no_private_member_of_a_law_a_process_or_a_price():
    models = list(SOURCE.glob("models/**/*.py"))
    below = [*SOURCE.glob("laws/*.py"), *SOURCE.glob("degradation/**/*.py")]
    theirs = private_members(*below, SOURCE / "decisions" / "costs.py")
    theirs -= private_members(*models, *SOURCE.glob("_base/*.py"))
    assert len(theirs) > 50
    uses = [
        (path.name, node.attr)
        for path in models
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in theirs
        if ast.unparse(node.value) != "self"
    ]
    assert uses == []
