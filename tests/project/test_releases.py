"""A program written against an earlier release keeps working. test_documents.py runs that release's manual."""

import json
from pathlib import Path

import pytest

from tests.project.signatures import signatures

RELEASES = sorted(Path(__file__).parent.glob("release_*"))


def breaks(old, new):
    """How a call that suited the `old` arguments could fail, or mean something else, with the `new` ones."""
    places = {name: (at, kind, default) for at, (name, kind, default) in enumerate(new)}
    found = []
    for at, (name, kind, default) in enumerate(old):
        if name not in places:
            found.append(f"{name} is gone")
            continue
        new_at, new_kind, new_default = places.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (kind == "POSITIONAL_OR_KEYWORD" and new_at != at):
            found.append(f"{name} has moved")
        if default is not None and new_default != default:
            found.append(f"{name} has another default")
    required = [name for name, (_, kind, default) in places.items() if default is None and not kind.startswith("VAR")]
    return found + [f"{name} is new, and has no default" for name in required]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_released_signatures_hold(release):
    now, found = signatures(), {}
    for line in (release / "signatures.jsonl").read_text(encoding="utf-8").splitlines():
        section, name, old = json.loads(line)
        if name not in now[section]:
            found[section, name] = ["is gone"]
        elif section == "arguments":
            found[section, name] = breaks(old, now[section][name])
        else:
            found[section, name] = sorted(set(old) - set(now[section][name]))
    assert {name: faults for name, faults in found.items() if faults} == {}


def test_each_kind_of_break_is_noticed():
    plain, named = "POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"
    old = [["a", plain, None], ["b", plain, "1"], ["c", named, "2"], ["d", named, "3"]]
    new = [["a", plain, None], ["b", named, "1"], ["c", named, "4"], ["e", named, None], ["f", named, "5"]]
    assert breaks(old, new) == ["b has moved", "c has another default", "d is gone", "e is new, and has no default"]
