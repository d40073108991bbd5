import json
import sys
from pathlib import Path

import numpy as np
import pytest

import bayescal as bc
from bayescal.simulators.command import Command
from tests.evaluation.support import evaluate, is_gone, points, problem_of, require_posix, wait_until

ANSWER = """echo '{"y": [0.4, 0.6]}'"""


def script(folder, body, *arguments):
    require_posix("shell scripts")
    (folder / "model").write_text(f"#!/bin/sh\n{body}\n")
    (folder / "model").chmod(0o755)
    return Command(["./model", *arguments], cwd=folder)


def test_the_protocol(tmp_path):
    (tmp_path / "model.py").write_text(
        "import json, os, sys\n"
        "request = json.load(sys.stdin)\n"
        "assert not os.listdir(request['scratch'])\n"
        "open(os.path.join(request['scratch'], 'used'), 'w').close()\n"
        "print(json.dumps([request, sys.argv[1:]]), file=open('requests', 'a'))\n"
        "print('{\"y\": \"chatter\"}', 'é' * 100_000); print('x' * 100_000, file=sys.stderr)\n"
        "print(json.dumps({'y': {'old': request['params']['b'], 'young': request['params']['a']}, 'note': 'hi'}))\n"
        "print()\n",
        encoding="utf-8",
    )
    simulator = Command([sys.executable, "-S", Path("model.py"), "$HOME; *", 3], cwd=tmp_path)
    targets = {"y": bc.targets.Normal([0.4, 0.6], sd=0.1, index=["young", "old"])}
    made = evaluate(problem_of(simulator, {"a": (0, 1), "b": (0, 1), "β": 2}, targets, n=50), points(3))
    np.testing.assert_array_equal(made.outputs["y"], points(3))
    requests, arguments = zip(*map(json.loads, (tmp_path / "requests").read_text().splitlines()), strict=True)
    assert arguments[0] == ["$HOME; *", "3"] and list(requests[0]) == ["params", "seed", "n", "scratch"]
    assert all(each["n"] == 50 and each["params"]["β"] == 2 and 0 <= each["seed"] < 2**31 for each in requests)
    assert len({each["seed"] for each in requests}) == len({each["scratch"] for each in requests}) == 3
    assert not any(Path(each["scratch"]).exists() for each in requests)


@pytest.mark.parametrize(
    ("body", "kind", "words"),
    [
        ("echo 'no licence' >&2; exit 2", "error", "model ended with exit status 2: no licence"),
        ("echo done", "error", "did not print JSON as its last line, but 'done'"),
        ("true", "error", "did not print JSON"),
        ("""echo '{"y": [null, 1]}'""", "invalid", "NaN"),
        ("kill -TERM $$", "crash", "killed by SIGTERM"),
        ("yes", "bug", "limit of 64 MB"),
    ],
)
def test_failures_say_what_happened(tmp_path, body, kind, words):
    (failure,) = evaluate(problem_of(script(tmp_path, body)), points(1)).failures.values()
    assert failure.kind == kind and words in failure.message


def test_printed_output_is_shown_when_every_run_fails(tmp_path):
    with pytest.raises(bc.SimulatorError, match=r"(?s)reading inputs.*no licence"):
        evaluate(problem_of(script(tmp_path, "echo reading inputs; echo no licence >&2; exit 1")), points(100))


def test_a_program_that_is_killed_once_is_run_again_with_the_same_seed(tmp_path):
    simulator = script(tmp_path, f"cat >> requests; [ -e died ] || {{ touch died; kill -KILL $$; }}; {ANSWER}")
    assert not evaluate(problem_of(simulator), points(1)).failures
    first, second = map(json.loads, (tmp_path / "requests").read_text().splitlines())
    assert first["seed"] == second["seed"]


def test_what_a_program_leaves_running_is_ended_and_not_waited_for(tmp_path):
    assert not evaluate(problem_of(script(tmp_path, f"sleep 600 & echo $! > pid; {ANSWER}")), points(1)).failures
    wait_until(lambda: is_gone(int((tmp_path / "pid").read_text())))


def test_a_hung_program_is_ended_with_its_children_and_its_folder(tmp_path):
    simulator = script(tmp_path, "cat > request; sleep 600 & echo $! > pid; wait")
    assert evaluate(problem_of(simulator), points(1), timeout=1).failures[0].kind == "timeout"
    wait_until(lambda: is_gone(int((tmp_path / "pid").read_text())))
    assert not Path(json.loads((tmp_path / "request").read_text())["scratch"]).exists()


def test_a_log_likelihood_may_be_a_bare_number(tmp_path):
    problem = bc.Problem.from_log_likelihood(script(tmp_path, "echo -1.5"), {"a": (0, 1)})
    assert problem.log_likelihood([0.5]) == -1.5


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["./absent"], "Check its spelling"),
        (["./model --quiet"], "No shell reads"),
        (["model"], "Write './model'"),
        (["./notes"], "chmod"),
    ],
)
def test_a_program_that_cannot_start_says_why(tmp_path, words, remedy):
    script(tmp_path, ANSWER)
    (tmp_path / "notes").touch()
    with pytest.raises(bc.SimulatorError, match=remedy):
        evaluate(problem_of(Command(words, cwd=tmp_path)), points(2))


@pytest.mark.parametrize("command", ["./model --quiet", [], [None], None])
def test_a_command_must_be_a_list(command):
    with pytest.raises(bc.InputError, match="in a list"):
        Command(command)
