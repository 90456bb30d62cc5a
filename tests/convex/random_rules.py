"""Seeded rules that bind but can hold, for any instance."""

import itertools
import warnings

import cvxpy as cp
import numpy as np

import lcopt
from lcopt import objectives, rules
from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from tests.instances import random_instance, random_node


def ruled_instance(seed, most_frames=30, real_node=False):
    """A link, a harvest and options for `solve`, or None if the link can send nothing.

    The ceilings are shares of what the free optimum uses. The floors are shares of what the
    optimum under those ceilings achieves, or of what idling does, so some schedule keeps them all.
    """
    link, harvest = random_instance(seed, most_frames, any_losses=seed % 3 == 0)
    if real_node:
        link, harvest = random_node(seed, most_frames)
    instance = Instance.of(link, harvest)
    try:
        free = lcopt.solve(link, harvest, method="cvxpy")
    except lcopt.InfeasibleError:
        return None
    if not free.bits:
        return None
    rng = np.random.default_rng([seed, 1])
    played = replay(instance, free.schedule)
    length, on = instance.length, free.schedule.duration[:, 1:].sum()
    share = rng.uniform(0.05, 0.95)
    window = int(rng.integers(1, 4))
    power, sent = played.fields.radiated.sum() / on, played.fields.sent_bits.sum() / instance.frames
    ceilings = {
        "peak": rules.peak_power(share * power),
        "mean": rules.mean_power(share * played.fields.radiated.sum() / instance.total_time),
        "charge": rules.charge_limit(share * instance.idle_flow.clip(0).mean()),
        "discharge": rules.discharge_limit(share * played.fields.drawn.sum() / on),
        "duty": rules.duty_cycle(share * on / instance.total_time, window=window),
        "throughput": rules.battery_throughput(share * played.fields.drawn.sum()),
        "data": rules.data_arrivals(share * sent * rng.exponential(1.0, instance.frames)),
        "cyclic": rules.cyclic(),
        "reserve": rules.reserve(share * link.battery.initial),
        "norm": lambda v: (
            cp.norm(v.radiated_energy) <= share * np.linalg.norm(played.fields.radiated)
        ),
    }
    if instance.has_load or link.battery.leakage:  # Even a silent node may break these.
        for name in ("charge", "discharge", "throughput", "cyclic", "reserve"):
            del ceilings[name]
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
            fair = lcopt.solve(link, harvest, "cvxpy", objective=spread_out, **options)
        reached = replay(Instance.of(fair.link, harvest), fair.schedule)
        kept = 0.95 * (reached.layer_bits > 1e-4 * sent) / length[:, None]
        chosen[name] = {
            "rate": rules.min_rate((kept * reached.layer_bits).sum(axis=1), window=window),
            "base": rules.base_layer((kept * reached.fields.sent_bits)[:, 0]),
            "final": rules.final_reserve(max(share * reached.level[-1], 0.0)),
        }[name]
    goals = [
        objectives.max_min_fairness(),
        objectives.proportional_fairness(),
        objectives.weighted_bits(rng.random(instance.frames)),
        objectives.bits_less_wear(share * free.bits / played.fields.radiated.sum()),
    ]
    if not chosen or rng.random() < 0.4:
        options["objective"] = goals[rng.integers(len(goals))]
    return link, harvest, options


def sending_instance(seed, most_frames, real_node=False):
    """A `ruled_instance`, which is drawn again until its link can send."""
    drawn = (ruled_instance(each, most_frames, real_node) for each in itertools.count(seed, 3000))
    return next(filter(None, drawn))
