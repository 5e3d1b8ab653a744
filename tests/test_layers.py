import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "bayessel"
LAYERS = [
    ["errors"],
    ["files"],
    ["data"],
    ["terms"],
    ["copulas"],
    ["inference"],
    ["report"],
    ["selection", "smallarea", "rtm"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if own in DEPTH and isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayessel."):
                other = node.module.split(".")[1]
                if other != own and DEPTH.get(other, len(LAYERS)) >= DEPTH[own]:
                    wrong.append((path.name, node.module))
    assert not wrong
