import pytest

from mdp_core.runtime.strategy import Method, Strategy

ROOTS = Strategy(
    Method("table", {0: 0, 4: 2}.get),
    Method("search", lambda n: next(k for k in range(n + 1) if k * k >= n), suits=lambda n: n < 50),
    Method("halving", lambda n: n // 2, suits=lambda n: False, valid=lambda n: n == 4),
    Method("power", lambda n: round(n**0.5)),
)


@pytest.mark.parametrize(
    ("n", "forced", "without", "tried"),
    [
        (0, [], [], ["table"]),
        (9, [], [], ["table", "search"]),
        (81, [], [], ["table", "power"]),
        (81, ["search"], [], ["search"]),
        (4, ["halving"], [], ["halving"]),
        (9, ["halving"], [], ["table", "search"]),
        (9, [], ["search"], ["table", "power"]),
    ],
)
def test_forcing_overrides_what_suits_but_never_what_is_valid(n, forced, without, tried):
    with ROOTS.forced(*forced), ROOTS.without(*without) as log:
        assert ROOTS.run(n) ** 2 == n

    assert log == tried
    assert [method.name for method in ROOTS.applicable(81)] == ["table", "power"]


def test_a_misspelt_method_is_refused():
    with pytest.raises(KeyError, match="serch"), ROOTS.forced("serch"):
        pass
