"""On a command's first use, a second process compiles kernels that the command will want.

It runs the command's steps on a toy, last step first, so that the two meet in the middle. They
share nothing but the cache, and the command never waits for it.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import structmdp as sm

_PLAIN_SECONDS = 0.4  # tuned: a fifteenth of the time to compile the kernel of the indices
_STEPS = {
    "solve": ["evaluate"],
    "check": ["evaluate"],
    "report": ["evaluate"],
    "index": [],
    "bound": [],
    "compare": ["schedule", "evaluate", "simulate", "solve"],
}


def rehearse(steps: list[str]) -> None:
    def step(age: int, action: str) -> Any:
        success = 0.5 if action == "send" else 0
        return [(success, 1, age), (1 - success, min(age + 1, 12), age)]

    arms = [sm.build(1, ["wait", "send"], step) for _ in range(3)]
    toy = sm.Coupled(arms, [sm.Budget(["send"], at_most=1)])
    policy = sm.policies.Priority(toy, 1)
    known = {
        "schedule": lambda: policy.tabulate(toy),
        "evaluate": lambda: sm.evaluate(toy, lambda state: toy.actions[1]),
        "solve": lambda: sm.solve(toy),
        "simulate": lambda: sm.simulate(toy, policy, steps=2, runs=1),
    }
    for name in steps:
        known[name]()


@contextlib.contextmanager
def rehearsing(command: str) -> Iterator[None]:
    """The second process ends with the command."""
    if command not in _STEPS:
        yield
        return
    from mdp_core.base import jit

    jit.put_off_compiling(_PLAIN_SECONDS)
    helper = None
    if _STEPS[command] and jit.most_threads() > 1 and jit.is_first_use(rehearse, command):
        silent: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with contextlib.suppress(OSError):
            # -P: a user's file in this folder must not stand in for a library.
            line = [sys.executable, "-P", "-m", __name__, *_STEPS[command]]
            helper = subprocess.Popen(line, **silent)
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    rehearse(sys.argv[1:])
