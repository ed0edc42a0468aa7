"""Published theorems are proved unaided, and false ones close to them are not."""

import pytest

import structmdp as sm
from proofs import literature as models
from structmdp.verify import prove, recheck

HARVEST = ["0 < harvest < 1", "capacity >= 1"]
FRAMES = ["0 < turn <= stay < 1", "price > 0"]
HA = ["mu > 0", "lam1 > 0", "lam2 > 0", "c2 >= 0", "h >= 0"]
QUEUES = ["lam > 0", "mu > 0"]
BATCHES = ["l1 > 0", "l2 > 0", "mu > 0", "r >= 0", "nondecreasing(hold)"]
SOURCES = ["0 < p <= 1", "0 < q <= 1", "w > 0"]
SHORTER = "dominated(right) where x <= y"


@pytest.mark.parametrize(
    ("family", "assume", "properties"),
    [
        (models.harvesting, HARVEST, ["threshold(send, battery)"]),
        (
            sm.builtin("energy-harvesting"),
            [*HARVEST, "0 < success <= 1"],
            ["threshold(send, battery)"],
        ),
        (models.frames, FRAMES, ["threshold(send, age)", "monotone_value(age)"]),
        (
            models.rationing,
            [*HA, "c1 >= c2"],
            [
                "threshold(serve2, stock)",
                "threshold(produce=False, stock)",
                "monotone_policy(stock, field=serve2)",
                "dominated(serve1=False) where stock >= 1",
            ],
        ),
        (models.parallel, QUEUES, [SHORTER, "V(x, y) >= V(y, x)"]),
        (models.batches, [*BATCHES, "convex(hold)"], ["monotone_policy(stock, decreasing)"]),
        (models.two_sources, SOURCES, ["threshold(one, x)", "threshold(two, y)"]),
        (models.two_sources, ["0 < p <= 1", "q == p"], ["dominated(two) where x >= y"]),
        (models.harq, ["0 < e1 <= e0 < 1", "price >= 0"], ["threshold([new, again], age)"]),
    ],
    ids=lambda given: getattr(given, "name", ""),
)
def test_a_published_theorem_is_proved(family, assume, properties):
    proofs = prove(family, assume, properties)

    assert proofs, proofs
    assert recheck(proofs.certificate, family)


@pytest.mark.parametrize(
    ("family", "assume", "stated"),
    [
        (models.harvesting, HARVEST, "threshold(send, battery, decreasing)"),
        (models.frames, FRAMES, "threshold(send, age, decreasing)"),
        (models.rationing, [*HA, "c1 >= c2"], "threshold(produce, stock)"),
        (models.rationing, [*HA, "c1 >= c2"], "dominated(serve2=False) where stock >= 1"),
        (models.parallel, [*QUEUES, "slower >= 0"], SHORTER),
        (models.parallel, [*QUEUES, "slower >= 0"], "V(x, y) >= V(y, x)"),
        (models.two_sources, SOURCES, "dominated(two) where x >= y"),
    ],
    ids=lambda given: getattr(given, "name", ""),
)
def test_a_false_neighbour_is_refuted(family, assume, stated):
    (proof,) = prove(family, assume, stated)

    assert proof.verdict == "fails"


def test_a_congruence_is_stated_and_is_that_of_the_reached_states():
    proofs = prove(models.frames, FRAMES, "threshold(send, age)")

    assert "(age + 1 - slot) % 3 == 0" in proofs.scope
    assert all((s.age + 1 - s.slot) % 3 == 0 for s in models.frames().states if s.age < 60)
    assert recheck(proofs.certificate)


def test_a_lemma_is_not_summed_across_states_that_a_congruence_leaves_out():
    certificate = prove(models.frames, FRAMES, "threshold(send, age)").certificate
    thirds = [["1", [f"age + {k}", "slot", "good"]] for k in range(3)]
    certificate["lemmas"][0]["differences"] = [{"along": [1, 0, 0], "of": thirds}]

    with pytest.raises(ValueError, match="skips states"):
        recheck(certificate)


def test_a_certificate_that_mislabels_a_field_is_about_another_model():
    proofs = prove(models.rationing, [*HA, "c1 >= c2"], "threshold(serve2, stock)")
    for entry in proofs.certificate["model"]["actions"]:
        entry["fields"][0][0] = "produce=True"

    with pytest.raises(ValueError, match="differ in the fields"):
        recheck(proofs.certificate, models.rationing)
