"""Seeded rules that bind but can hold, for any instance."""

import warnings

import cvxpy as cp
import numpy as np

import lcopt
from lcopt import objectives, rules
from lcopt.check.replay import replay
from lcopt.system.instance import Instance
from tests.instances import random_instance


def ruled_instance(seed, most_frames=30):
    """A link, a harvest and options for `solve`, or None if the link is silent.

    The ceilings are shares of what the free optimum uses. The floors are shares of what the
    optimum under those ceilings achieves, or of what idling does, so some schedule keeps them all.
    """
    link, harvest = random_instance(seed, most_frames, any_losses=seed % 3 == 0)
    instance = Instance.of(link, harvest)
    if instance.silence:
        return None
    rng = np.random.default_rng([seed, 1])
    free = lcopt.solve(link, harvest, method="cvxpy")
    played = replay(instance, free.schedule)
    length, on = instance.frame_length, free.schedule.duration[:, 1:].sum()
    share = rng.uniform(0.05, 0.95)
    window = int(rng.integers(1, 4))
    power, sent = played.radiated.sum() / on, played.sent_bits.sum() / instance.frames
    ceilings = {
        "peak": rules.peak_power(share * power),
        "mean": rules.mean_power(share * played.radiated.sum() / (instance.frames * length)),
        "charge": rules.charge_limit(share * instance.idle_flow.mean()),
        "discharge": rules.discharge_limit(share * played.drawn.sum() / on),
        "duty": rules.duty_cycle(share * on / (instance.frames * length), window=window),
        "throughput": rules.battery_throughput(share * played.drawn.sum()),
        "data": rules.data_arrivals(share * sent * rng.exponential(1.0, instance.frames)),
        "cyclic": rules.cyclic(),
        "reserve": rules.reserve(share * link.battery.initial),
        "norm": lambda v: cp.norm(v.radiated_energy) <= share * np.linalg.norm(played.radiated),
    }
    chosen = {str(name): ceilings[name] for name in rng.choice(list(ceilings), rng.integers(3))}
    options = {"constraints": chosen}
    if "cyclic" in chosen and rng.random() < 0.5:
        options["free_start"] = True

    if rng.random() < 0.5:
        name = str(rng.choice(["rate", "base", "final"]))

        def spread_out(v):
            bits = v.sent_bits[:, 0] if name == "base" else v.frame_bits
            return cp.sum(cp.log(bits + 1e-2 * sent))

        with warnings.catch_warnings(action="ignore", category=lcopt.UncertifiedWarning):
            fair = lcopt.solve(link, harvest, objective=spread_out, **options)
        reached = replay(Instance.of(fair.link, harvest), fair.schedule)
        kept = 0.95 * (reached.layer_bits > 1e-4 * sent) / length
        chosen[name] = {
            "rate": rules.min_rate((kept * reached.layer_bits).sum(axis=1), window=window),
            "base": rules.base_layer((kept * reached.sent_bits)[:, 0]),
            "final": rules.final_reserve(max(share * reached.level[-1], 0.0)),
        }[name]
    goals = [
        objectives.max_min_fairness(),
        objectives.proportional_fairness(),
        objectives.weighted_bits(rng.random(instance.frames)),
        objectives.bits_less_wear(share * free.bits / played.radiated.sum()),
    ]
    if not chosen or rng.random() < 0.4:
        options["objective"] = goals[rng.integers(len(goals))]
    return link, harvest, options
