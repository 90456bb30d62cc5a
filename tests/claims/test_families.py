"""A slice of each seeded family. `python -m tests.claims.families` runs many more seeds."""

import numpy as np
import pytest

from tests.claims import families, plain
from tests.instances import NODES

#: Every wording and every atom comes up once, and every quantity is sized.
COUNTS = {
    "offsets": len(families.WORDINGS),
    "noise": 20,
    "ceilings": 3,
    "domains": len(families.ATOMS),
    "limits": len(families.LIMITS | families.NEAR_MISSES),
}
#: A semidefinite rule, and a ceiling while packets spill, may end without a proof.
LEAST_CERTIFIED = {"offsets": 0.8, "noise": 0.9, "ceilings": 0.6, "domains": 0.75, "limits": 1.0}


@pytest.mark.parametrize("kind", families.KINDS)
def test_no_claim_is_false_and_most_are_proven(kind):
    outcomes = [families.outcome(kind, seed) for seed in range(COUNTS[kind])]
    bad = {seed: each for seed, each in enumerate(outcomes) if each.verdict in families.BAD}
    assert not bad
    verdicts = [each.verdict for each in outcomes]
    assert verdicts.count("certified") >= LEAST_CERTIFIED[kind] * len(verdicts), outcomes


def as_problem(case):
    """A reference instance in units of its mean energy in a frame, and the bits in a unit."""
    link, battery = case.link, case.link.battery
    packets = not isinstance(case.harvest, list)
    harvest = np.array(case.harvest.energy if packets else case.harvest)
    length = 1.0 if link.frame_length is None else link.frame_length
    second = np.mean(length)
    joule = harvest.mean() * (1.0 if packets else second)
    watt = joule / second
    problem = plain.Problem(
        harvest / (joule if packets else watt),
        packets=packets,
        gains=tuple(link.channel.layer_gains * watt / (link.noise_density * link.bandwidth)),
        odds=tuple(-np.diff(link.channel.decode_probabilities, append=0.0)),
        strategy=link.strategy,
        timing=link.timing,
        capacity=battery.capacity / joule,
        initial=battery.initial / joule,
        leakage=battery.leakage * second,
        bend=watt * battery.losses.resistance / battery.losses.voltage**2,
        circuit=link.circuit_power / watt,
        sleep=np.divide(link.sleep_power, watt),
        amplifier=link.amplifier_efficiency,
        path_gain=link.path_gain,
        length=np.divide(length, second),
    )
    return problem, link.bandwidth * second


def is_plain(case):
    """Whether the plain model takes a reference node: it is short, lit, and has no rules."""
    harvest = getattr(case.harvest, "energy", case.harvest)
    usable = len(harvest) <= 6 and np.any(harvest) and np.all(case.link.path_gain)
    return case.bits and usable and not case.constraints


@pytest.mark.parametrize(
    "case", [*filter(is_plain, NODES.values())][::3], ids=lambda case: case.name
)
def test_the_plain_model_finds_the_reference_optima(case):
    problem, bits = as_problem(case)
    best = plain.optimum(problem)
    assert bits * best.value == pytest.approx(case.bits, rel=2e-7)
    played = plain.replay(problem, best.plan)
    assert played.bits == pytest.approx(best.value, rel=1e-6)
    assert played.physics < plain.FAILS
