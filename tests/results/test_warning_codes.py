import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
CODE = r"[a-z]+(?:-[a-z]+)+"


def codes_in(source):
    """A code is a Notice's first argument, or opens a warning's text."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Notice":
            yield from (part.value for part in ast.walk(node.args[0]) if isinstance(part, ast.Constant))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and "warnings.warn(" in source:
            yield from re.findall(rf"^({CODE}): ", node.value)


def test_the_page_lists_each_code_of_the_package_once_with_a_remedy():
    raised = {code for file in (ROOT / "bayescal").rglob("*.py") for code in codes_in(file.read_text("utf-8"))}
    rows = re.findall(
        rf"^\| `({CODE})` \| .+ \| .+ \|$", (ROOT / "docs/reference/warnings.md").read_text("utf-8"), re.MULTILINE
    )
    assert "targets-missed" in raised
    assert sorted(rows) == sorted(raised), "Give each warning code one row in docs/reference/warnings.md."
