"""States are listed by their variables, however they were found and are numbered."""

import csv
from itertools import product
from typing import NamedTuple

import pytest

import structmdp as sm


class Shelf(NamedTuple):
    stock: int
    due: int


def shelves():
    def step(s, action):
        return [(1, Shelf((s.stock - 1) % 11, 1 - s.due), s.stock * (action == "hold") + s.due)]

    return sm.build(Shelf(10, 1), ["hold", "sell"], step)


def test_a_table_is_sorted_and_its_index_keeps_the_states_numbers():
    solution = sm.solve(shelves(), discount=0.5)
    frame, listed = solution.to_frame(), [*product(range(11), range(2))]

    assert solution.model.states[0] == (10, 1)
    assert [*zip(frame["stock"], frame["due"], strict=True)] == listed
    assert [solution.model.states[s] for s in frame.index] == listed
    assert frame.sort_index()["value"].tolist() == solution.state_values.tolist()
    assert solution.to_frame(at=[1, 0])["stock"].tolist() == [9, 10]
    assert [row[:2] for row in solution.table().rows] == listed[:10]
    assert repr(solution.policy).startswith("{Shelf(stock=0, due=0)")


def test_a_product_is_sorted_without_listing_it():
    solution = sm.solve(sm.Coupled([shelves()] * 2), discount=0.5)
    listed = [*product(range(11), range(2), range(11), range(2))]

    assert [row[:4] for row in solution.table().rows] == listed[:10]
    assert [row[:4] for row in solution.to_frame().itertuples(index=False)] == listed


@pytest.mark.parametrize(
    "labels", [["new", "worn", "broken"], ["s2", "s10", "goal"], ["-2", "-1", "0.5", "10"]]
)
def test_words_keep_their_order_and_numbers_in_text_count(labels):
    given = labels if "new" in labels else [labels[1], labels[0], *labels[:1:-1]]
    model = sm.build(given[0], ["go"], lambda s, a: [(1, s, 1)], states=given)

    assert sm.solve(model, discount=0.5).to_frame()["state"].tolist() == labels


def test_solve_prints_and_writes_them_in_order(cli, tmp_path):
    out = tmp_path / "policy.csv"
    printed = cli("solve", f"{__file__}:shelves", "--out", out).stdout
    rows = list(csv.reader(out.read_text(encoding="utf-8").splitlines()))[1:]
    listed = [f"{stock},{due}" for stock, due in product(range(11), range(2))]

    assert [",".join(row[:2]) for row in rows] == listed
    assert [line.split()[0] for line in printed.splitlines()[-22:]] == listed


def test_thresholds_are_listed_upwards_in_either_direction():
    verdict = sm.verify.threshold(sm.solve(shelves()), "hold", "stock", direction="decreasing")

    assert verdict.thresholds.to_frame()["due"].tolist() == [*verdict.thresholds] == [0, 1]
