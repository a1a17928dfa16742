import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_two_classes_share_a_name():
    sources = [*ROOT.glob("torchquad_sym/**/*.py"), *ROOT.glob("cli/**/*.py")]
    nodes = (node for source in sources for node in ast.walk(ast.parse(source.read_text("utf-8"))))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert names["Rule"] == 1
    shared = {name for name, count in names.items() if count > 1}
    assert not shared
