from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest

import structmdp as sm
from mdp_models.classics.claims import CLAIMS, CLAIMS_OF
from structmdp.catalogue import CLASSICS


def solved(name, **params):
    return sm.solve(sm.builtin(name)(**params))


def birth_death(ratios):
    weights = np.cumprod([1, *ratios])
    return weights / weights.sum()


def test_inventory_has_the_published_optimum():
    # Example 4.7 in the documentation of stockpyl, by Zheng and Federgruen's algorithm.
    solution = solved("inventory", demand=6, order_cost=5, holding=1, backlog=4, cap=25)

    assert solution.gain == pytest.approx(8.034111561471642, rel=1e-9)
    assert (solution.policy[4,], solution.policy[5,]) == (10, 5)


def test_a_tandem_that_never_idles_has_jacksons_product_form():
    # With equal holding costs it pays to serve: two M/M/1 queues, at loads 1/4 and 1/5.
    solution = solved("tandem", arrival=1, service=(4, 5), holding=(1, 1))

    assert solution.gain == pytest.approx(1 / 3 + 1 / 4)


def test_the_c_mu_rule_has_the_cost_of_a_preemptive_priority_queue():
    first, second = 0.1, 0.4 / 2  # the loads
    residual = 0.1 / 1**2 + 0.4 / 2**2
    sojourn = (1 / 2 + residual / (1 - first - second)) / (1 - first)

    solution = solved("c-mu", arrival=(0.1, 0.4), cap=25)

    assert solution.gain == pytest.approx(3 * first / (1 - first) + 0.4 * sojourn)


def test_replacement_has_the_renewal_reward_optimum():
    best = min((k * (k - 1) / 2 / 0.3 + 40) / (k / 0.3 + 1) for k in range(20))

    assert solved("replacement").gain == pytest.approx(best)


def test_admission_has_the_best_gain_of_an_mm1k_queue():
    queues = [birth_death([0.9] * k) for k in range(30)]
    best = max(0.9 * 20 * (1 - pi[-1]) - pi @ np.arange(pi.size) for pi in queues)

    assert solved("admission").gain == pytest.approx(best)


def test_service_rate_has_the_best_product_form_gain():
    def gain(first, second):
        speed = np.searchsorted([first, second], np.arange(61), side="right")
        return birth_death(1 / (1 + speed[1:])) @ (np.arange(61) + np.array([0, 4, 12])[speed])

    best = min(gain(*pair) for pair in combinations_with_replacement(range(30), 2))

    assert solved("service-rate").gain == pytest.approx(best)


def test_routing_without_waiting_room_is_erlangs_loss_system():
    with pytest.warns(UserWarning, match="cap"):
        gain = solved("routing", service=(1, 1), cap=1).gain

    assert gain == pytest.approx(birth_death([1.5, 1.5 / 2]) @ [0, 1, 2])


def test_routing_lies_between_one_shared_queue_and_a_coin_toss():
    assert 4 / 3 < solved("routing", arrival=1, service=(1, 1)).gain < 2


def test_two_equal_servers_are_an_mm2_queue_and_a_crawling_one_is_never_used():
    assert solved("slow-server", arrival=1, slow=1).gain == pytest.approx(4 / 3)
    assert solved("slow-server", arrival=0.5, slow=0.001).gain == pytest.approx(1)


def test_a_unit_battery_has_the_renewal_reward_optimum():
    wait = np.arange(1, 400)
    chance = 0.3 * 0.7 ** (wait - 1)
    cycles = [np.maximum(wait, k) for k in range(1, 20)]
    best = min(chance @ (t * (t + 1) / 2) / (chance @ t) for t in cycles)

    assert solved("energy-harvesting", success=1, capacity=1).gain == pytest.approx(best)


def test_the_belief_arm_has_its_beliefs_as_indices_just_after_use():
    indices = sm.whittle_indices(sm.builtin("gilbert-elliott")())

    assert [indices[1, 1], indices[0, 1]] == pytest.approx([0.8, 0.2])
    assert solved("gilbert-elliott").gain == pytest.approx(0.5)


def test_like_impatient_classes_are_one_birth_and_death_chain():
    jobs = np.arange(1, 80)
    shares = birth_death(2 / (3 + 0.5 * jobs))
    alike = {"service": (3, 3), "patience": (0.5, 0.5)}

    assert solved("abandonment", **alike).gain == pytest.approx(shares @ np.arange(80))
    assert solved("abandonment").gain == pytest.approx(1.454595, abs=1e-6)


def test_routing_to_queues_of_one_place_is_erlangs_loss_system():
    blocked = birth_death(2.5 / np.arange(1, 5))[-1]
    model = sm.builtin("index-routing")(service=[1] * 4, cap=1)

    expected = 2.5 * (1 - blocked) + 200 * 2.5 * blocked
    assert sm.solve(model, check_caps=False).gain == pytest.approx(expected)


def test_sensors_with_a_unit_of_energy_in_every_slot_take_turns():
    # Kadota et al.'s greedy policy: n like sensors have ages that sum to n (n + 1) / (2 success).
    solution = solved("shared-battery", harvest=1, success=[0.9] * 3, capacity=1, cap=16)

    assert solution.gain == pytest.approx(3 * 4 / (2 * 0.9))


@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim.name)
def test_the_known_structure_holds(claim):
    replace(claim, proofs=()).assert_expected(instances=3)


def test_every_classic_has_a_claim():
    assert set(CLAIMS_OF) == set(CLASSICS)
