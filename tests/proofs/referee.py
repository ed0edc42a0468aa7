"""Read a written proof as a referee would, and work each of its cases out on numbers.

It shares nothing with the code that prints. V is random, so only the identities can hold, and the
signs of their weights; and the Bellman operator is worked out from the model's own function.
"""

import re
from collections import defaultdict
from fractions import Fraction
from functools import cache, partial
from itertools import product

_TO_PYTHON = [
    (r"\\textsf\{(.*?)\}", r"'\1'"),
    (r"\\textit\{(.*?)\}", r"\1"),
    (r"_\{(\d+)\}", r"_\1"),
    (r"\\sum_\{0 \\le (\w) < (.*?)\} (L_\d+\([^()]*\))", r"sum(\3 for \1 in range(\2))"),
    (r"\\tfrac\{(\d+)\}\{(\d+)\}", r"Fraction(\1, \2)"),
    (r"\\mathrm\{E\}\\,", ""),
    (r"\\,| \\cdot ", "*"),
    (r"\\ge", ">="),
    (r"\\le", "<="),
    (r" = ", " == "),
    (r"\\|;(?= )", lambda m: "," * (m[0] == ";")),
    (r"[\[{]", "("),
    (r"[]}]", ")"),
    (r"\^", "**"),
]
_AT = r"`([^`]*)`(?: is optimal)? at `\(([^`]*)\)`"
_CASE = r"(?:If (.*?): |Here )?(?:[Tt]ake (.*?)\. Then )?`([^`]* [>=]= [^`]*)`"
_PIECE = r"`([A-Z]\w*)\(([^`]*?)\) == ([^`]*)`(?: if ((?:`[^`]*`|, or if |, | and )+))?"


def _python(match):
    text = match[1]
    for pattern, new in _TO_PYTHON:
        text = re.sub(pattern, new, text)
    return f"`{text}`"


_compiled = cache(lambda text: compile(text, "proof", "eval"))


class Referee:
    """`q(state, V)` gives each action's value; and `choices` are the options there may be."""

    def __init__(self, markdown, variables, names, is_state, choices, q):
        self.text = re.sub(r"\$(.*?)\$", _python, markdown)
        self.variables, self.is_state, self.choices, self.q = variables, is_state, choices, q
        self.best = max if "greatest expected reward" in markdown else min
        self.names = {**names, "Fraction": Fraction}
        model, self.proof = self.text.split("**Lemma.**")
        model = model.split("**Theorem 1.**")[0]
        if mean := re.search(r"- `G\((.*?)\)` is the mean over `\w` of (.*)", model):
            model += "\n- " + re.sub(r"(^|; )`", rf"\1`G({mean[1]}) == ", mean[2])
        self.pieces = defaultdict(list)
        for name, arguments, right, where in re.findall(_PIECE, model.split("\n- ", 1)[1]):
            self.pieces[name].append((arguments.split(", ")[len(variables) :], right, where))
        self.step = re.search(r"TV\([^`]*?\) == ([^`]*)`", model)[1]
        self.lemmas = re.findall(r"`(L_\d+)\((.*?)\) := (.*?) >= 0`(?: if (.*))?", self.proof)
        self.goals = [*self._goals()]
        self.unused = {(goal, case) for goal, _, cases in self.goals for case in cases}

    def value(self, text, at):
        return eval(_compiled(text), self.names | at)

    def holds(self, conditions, at):
        ways = (re.findall(r"`(.*?)`", own) for own in conditions.split("or if"))
        return any(all(self.value(own, at) for own in way) for way in ways)

    def _at(self, point):
        return dict(zip(self.variables, point, strict=False))

    def _defined(self, name, *arguments):
        """None, where it is not."""
        at, option = self._at(arguments), arguments[len(self.variables) :]
        for named, right, where in self.pieces[name]:
            own = at | ({named[0]: option[0]} if named and named[0].isalpha() else {})
            if tuple(self.value(x, own) for x in named) == option and self.holds(where, own):
                return self.value(right, own)
        return None

    def _best(self, q, scale, *point):
        values = (self.names[q](*point, own) for own in self.choices)
        return self.best(x for x in values if x is not None) / scale

    def _lemma(self, parameters, form, where, *arguments):
        at = dict(zip(parameters.split(", "), arguments, strict=True))
        assert self.holds(where, at), "a lemma is used where it is not stated"
        return self.value(form, at)

    def draw(self, rng, **names):
        """A new V, at the states alone."""

        @cache
        def value(*point):
            assert self.is_state(*point), f"{point} is no state"
            return Fraction(rng.randrange(10**4), 97)

        own = self.names
        own |= {"V": value, **names}
        own |= {name: cache(partial(self._defined, name)) for name in self.pieces}
        if "Q" not in self.pieces:
            own["Q"] = cache(lambda *x: self.q(x[:-1], value).get(x[-1]))
        own["TV"] = partial(self._best, "Q", own.get("Lambda", 1))
        for q in (name for name in self.pieces if name.startswith("Q_")):
            own[f"T{q[1:]}V"] = partial(self._best, q, 1)
        own |= {name: partial(self._lemma, *rest) for name, *rest in self.lemmas}

    def check(self, state):
        """Every statement, with its first point at this state."""
        at, names = self._at(state), self.names
        printed = names["TV"](*state) * names.get("Lambda", 1)
        if not self.step.startswith(("min", "max")):
            printed = self.value(self.step, at)
        assert printed == self.best(self.q(state, names["V"]).values()), "it is another model"
        for goal, region, cases in self.goals:
            if self.holds(region, at):
                self._check_goal(goal, cases, at)

    def _goals(self):
        """Each with its region and its cases. A theorem about the policy has no inequality."""
        region = ""
        for block in re.split(r"\n(?=- )|\n\n", self.proof.split("**Proof.**")[1]):
            if block.startswith("**"):
                region = "".join(re.findall(r"Every point below has (.*?)\. ", block))
            elif goal := re.search(
                r"`D := .*?\.(?: Let.*?\)`\.)?|and not that\.|(?=- If.*too\.)", block
            ):
                yield block[: goal.end()], region, re.findall(_CASE, block[goal.end() :])

    def _check_goal(self, goal, cases, at):
        """Whatever is optimal at the points that the cases name, one of them must apply."""
        form = "".join(re.findall(r"`D := (.*?) >= 0`", goal))
        event = re.search(r"\bT(_\d+)", form or cases[0][0])
        q = "Q" + (event[1] if event else "")
        text = re.sub(r"so is `(.*?)` at", "`a_2` at", goal)
        letters = dict(re.findall(_AT, text))
        places = [
            *dict.fromkeys(
                [*letters.values(), *(p for c in cases for _, p in re.findall(_AT, c[0]))]
            )
        ]
        points = [*places, *re.findall(r"\b[A-Z]\w*\(([^()]*)\)", form)]
        if not all(self.is_state(*self.value(f"{p},", at)) for p in points):
            return
        values = [{x: self.value(f"{q}({p}, {x!r})", at) for x in self.choices} for p in places]
        values = [{x: v for x, v in own.items() if v is not None} for own in values]
        for chosen in product(*values):
            best = dict(zip(places, chosen, strict=True))
            here = at | {name: best[p] for name, p in letters.items()}
            given = re.findall(r"(?:Where|with) (.*?): to|>= 0` if (.*?)\.", goal)
            if not all(self.holds("".join(own), here) for own in given) or any(
                self.value(x, here) == here["a_2"] for x in re.findall(r"so is `(.*?)`", goal)
            ):
                continue
            arising = [
                case
                for case in cases
                if all(best[p] == self.value(x, here) for x, p in re.findall(_AT, case[0]))
                and self.holds(re.sub(rf"{_AT}|in `T_\d+`", "", case[0]), here)
            ]
            drawn = any("Delta" in chain for *_, chain in cases)
            assert len(arising) > drawn or not goal, f"no case of {goal} covers {here}, {best}"
            optimal = all(
                v[x] == self.best(v.values()) for v, x in zip(values, chosen, strict=True)
            )
            for case in arising:
                self.unused.discard((goal, case))
                taken = {p: repr(x) for p, x in best.items()}
                taken |= {p: x for x, p in re.findall(_AT, case[1])}
                self._check_chain(form or "0", case[2], q, taken, here, optimal)

    def _check_chain(self, form, chain, q, taken, at, optimal):
        """With the named choices in the place of the best, each step is an equation."""
        goal = re.sub(
            r"(?:Lambda\*)?T\w*V\(([^()]*)\)",
            lambda m: f"{q}({m[1]}, {taken[m[1]]})" if m[1] in taken else m[0],
            form,
        )
        at = at | dict.fromkeys(["D", "Delta"], self.value(goal, at))
        sides = re.split(" [>=]= ", chain)
        sides = sides[:-1] if sides[2:] else sides  # the last step is by the lemma
        assert len({self.value(side, at) for side in sides}) == 1, chain
        if optimal and "Delta" not in sides[-1]:
            assert self.value(form, at) >= at["D"], chain
            for kept in (None, *(name for name, *_ in self.lemmas)):
                large = {n: lambda *_, k=n == kept: 10**9 * k for n, *_ in self.lemmas}
                assert self.value(sides[-1], at | large) >= 0, chain
