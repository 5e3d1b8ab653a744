"""The package's structure. Each check is also shown a fault, so that none can pass by finding nothing."""

import ast
import graphlib
import inspect
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import bayessel

PACKAGE = Path(__file__).parents[1] / "bayessel"
#: From the bottom up. Those that share a line may not import each other. "" is the package's own `__init__`.
LAYERS = [
    ["version", "errors"],
    ["files", "threads", "compiling"],
    ["native", "tracing"],
    ["data"],
    ["algebra"],
    ["terms"],
    ["likelihoods"],
    ["model"],
    ["engines"],
    ["fitting"],
    ["results"],
    ["report"],
    ["selection", "smallarea", "rtm"],
    ["loading"],
    [""],
    ["analysis"],
    ["cli"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def parsed(files):
    return {path: ast.parse(text) for path, text in files.items()}


SOURCES = parsed({p.relative_to(PACKAGE).as_posix(): p.read_text(encoding="utf-8") for p in PACKAGE.rglob("*.py")})


def module_name(path):
    return f"bayessel/{path}".removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def imports(sources):
    """What each module imports, wherever the statement stands."""
    modules, found = set(map(module_name, sources)), {}
    for path, tree in sources.items():
        own = found[module_name(path)] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                own.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                above = f"bayessel/{path}".split("/")[: -node.level]
                home = ".".join([*above, *filter(None, [node.module])])
                own.update(name if (name := f"{home}.{alias.name}") in modules else home for alias in node.names)
    return found


def upward_imports(sources):
    wrong = []
    for module, others in imports(sources).items():
        own = [*module.split("."), ""][1]
        if own not in DEPTH:
            wrong.append(f"{module} has no layer")
            continue
        for other in sorted(other for other in others if other.split(".")[0] == "bayessel"):
            layer = [*other.split("."), ""][1]
            if layer != own and DEPTH.get(layer, len(LAYERS)) >= DEPTH[own]:
                wrong.append(f"{module} imports {other}")
    return wrong


def circles(sources):
    try:
        graphlib.TopologicalSorter(imports(sources)).prepare()
    except graphlib.CycleError as error:
        return [" <- ".join(error.args[1])]
    return []


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def within_own_class(tree):
    """Reads from a class in its own module, and by a method from an instance of its class that it makes or is given."""
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        yield from (n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and ast.unparse(n.value) == kind.name)
        for method in (node for node in kind.body if isinstance(node, ast.FunctionDef)):
            text = ast.unparse(method)
            made = re.findall(r"(\w+) = object\.__new__\((?:cls|type\(self\))\)", text)
            given = re.findall(rf"(\w+): '?(?:{kind.name}|Self)'?[,)]", text)
            uses = (node for node in ast.walk(method) if isinstance(node, ast.Attribute))
            yield from (node for node in uses if ast.unparse(node.value) in (*made, *given))


def private_reads(sources):
    """Underscore names that are read from outside their class or module."""
    wrong = []
    for path, tree in sources.items():
        allowed = set(within_own_class(tree))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node not in allowed:
                # The standard library has a few public names with an underscore.
                public = node.attr in ("_asdict", "_replace", "_fields") or ast.unparse(node) == "os._exit"
                if not public and ast.unparse(node.value) not in ("self", "cls", "super()"):
                    wrong.append(f"{path}:{node.lineno} {ast.unparse(node)}")
            elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("bayessel")):
                wrong += [f"{path}:{node.lineno} {alias.name}" for alias in node.names if is_private(alias.name)]
            elif isinstance(node, ast.Call) and re.match(r"(get|has)attr\((?!self,).*, '_[a-z]", ast.unparse(node)):
                wrong.append(f"{path}:{node.lineno} {ast.unparse(node)}")
    return wrong


def untyped_fits(sources):
    """A fit or a model that is annotated as Any, alone or in a container."""
    wrong = []
    for path, tree in sources.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.arg | ast.AnnAssign) and node.annotation is not None:
                name = node.arg if isinstance(node, ast.arg) else ast.unparse(node.target)
                annotation = re.sub(r"(Model|Fit)\[[\w, ]*\]", "", ast.unparse(node.annotation))
                if re.search(r"(^|[._])(fit|model)s?$", name) and re.search(r"\bAny\b(?!,)", annotation):
                    wrong.append(f"{path}:{node.lineno} {name}")
    return wrong


@pytest.mark.parametrize("check", [upward_imports, circles, private_reads, untyped_fits])
def test_the_package_keeps_its_structure(check):
    assert check(SOURCES) == []


@pytest.mark.parametrize(
    ("check", "files"),
    [
        (upward_imports, {"data/a.py": "from bayessel.terms.b import c"}),
        (upward_imports, {"rtm/a.py": "def f():\n    import bayessel.selection.model"}),
        (upward_imports, {"rtm/a.py": "from ..smallarea import b"}),
        (upward_imports, {"results/a.py": "from bayessel import Areas"}),
        (upward_imports, {"unplaced/a.py": ""}),
        (circles, {"data/a.py": "from bayessel.data import b", "data/b.py": "def f():\n    from .a import c"}),
        (circles, {"a.py": "import bayessel.b", "b.py": "if TYPE_CHECKING:\n    from bayessel.a import A"}),
        (private_reads, {"a.py": "def f(fit):\n    return fit._mode"}),
        (private_reads, {"a.py": "class A:\n    def _f(self):\n        return self.model._f()"}),
        (private_reads, {"a.py": "class A:\n    def f(self, a: 'A', b: 'B'):\n        return a._x, b._x"}),
        (private_reads, {"a.py": "getattr(fit, '_mode')"}),
        (private_reads, {"a.py": "from bayessel.b import _c"}),
        (untyped_fits, {"a.py": "def f(fit: Any): ..."}),
        (untyped_fits, {"a.py": "def f(fits: Mapping[str, Any]): ..."}),
        (untyped_fits, {"a.py": "class A:\n    model: Any"}),
    ],
)
def test_each_structural_check_finds_its_fault(check, files):
    assert len(check(parsed(files))) == 1


def disagreements(text):
    """Names on which `__all__`, `_HOMES` and the imports for type checkers differ."""
    body = ast.parse(text).body
    given = {node.targets[0].id: ast.literal_eval(node.value) for node in body if isinstance(node, ast.Assign)}
    (checking,) = [node for node in body if isinstance(node, ast.If)]
    typed = {(alias.name, node.module.removeprefix("bayessel.")) for node in checking.body for alias in node.names}
    return {name for name, _ in typed ^ given["_HOMES"].items()} | (set(given["__all__"]) ^ set(given["_HOMES"]))


def test_the_three_lists_of_public_names_agree():
    text = (PACKAGE / "__init__.py").read_text(encoding="utf-8")
    assert disagreements(text) == set()
    assert disagreements(text.replace('    "Areas",\n', "")) == {"Areas"}
    assert disagreements(text.replace("data.areas import", "data.tables import")) == {"Areas"}


def undocumented(name, value):
    """What the docstrings of a public function, or of a class and its public members, leave out."""
    is_class = inspect.isclass(value)
    text = inspect.cleandoc(value.__doc__ or "") if is_class else inspect.getdoc(value)
    if not text:
        return [f"{name} has no docstring"]
    if not callable(value) or (is_class and issubclass(value, Exception)):
        return []
    # Users are given fits, and never construct them.
    taken = () if is_class and issubclass(value, bayessel.Fit) else inspect.signature(value).parameters
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", text, re.S | re.M)
    entries = re.findall(r"^(\S[^:\n]*)", section[1], re.M) if section else []
    # A function that serves as a method takes its fit first, by position alone.
    listed = {"self", *(name for name in taken if taken[name].kind == inspect.Parameter.POSITIONAL_ONLY)}
    listed |= {*re.findall(r"\w+", " ".join(entries))}
    gaps = [f"{name} does not describe {parameter}" for parameter in taken if parameter not in listed]
    if is_class:
        if not re.search(r"^Examples\n-+\n.*>>>", text, re.S | re.M):
            gaps.append(f"{name} has no example")
        for member, found in inspect.getmembers(value):
            if not member.startswith("_") and (inspect.isroutine(found) or isinstance(found, property)):
                gaps += undocumented(f"{name}.{member}", found)
    return gaps


@pytest.mark.parametrize("name", bayessel.__all__)
def test_public_names_are_documented(name):
    assert undocumented(name, getattr(bayessel, name)) == []


def test_gaps_in_docstrings_are_found():
    class Sparse:
        """It mentions size in passing.

        Parameters
        ----------
        colour : str
            This mentions size too.
        """

        def __init__(self, colour, size): ...

        def silent(self): ...

        def terse(self, prob):
            """It takes prob."""

    assert undocumented("A", Sparse) == [
        "A does not describe size",
        "A has no example",
        "A.silent has no docstring",
        "A.terse does not describe prob",
    ]


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = [*project["dependencies"], *(line for extra in project["optional-dependencies"].values() for line in extra)]
    declared, providers = {re.match(r"[\w-]+", line)[0] for line in lines}, packages_distributions()

    def undeclared(sources):
        used = {name.split(".")[0] for names in imports(sources).values() for name in names}
        used -= {"bayessel", *sys.stdlib_module_names}
        return {name for name in used if not declared & {p.lower().replace("_", "-") for p in providers.get(name, ())}}

    assert undeclared(SOURCES) == set()
    assert undeclared(parsed({"a.py": "import mpmath, numpy, os"})) == {"mpmath"}
