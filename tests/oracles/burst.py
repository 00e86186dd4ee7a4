"""Yamashita's burst queue: its embedded chain, enumerated, and a simulation of its jobs."""

import heapq
import random
from collections import Counter, defaultdict

import numpy as np
from mpmath import mpf

from tests.oracles.plain import PlainChain


def uniform(low, high):
    return dict.fromkeys(range(low, high + 1), 1 / (high - low + 1))


def example(number, buffer_high):
    """The examples of the paper's Table 1."""
    sizes = uniform(2, 5) if number == 1 else uniform(1, 6)
    laws = {"gap": uniform(1, 9), "size_high": sizes, "size_low": sizes}
    return laws | {"share_high": 0.5, "buffer": 5, "buffer_high": buffer_high}


def next_bursts(state, gap, size_high, size_low, share_high, buffer, buffer_high, threshold_high=None):
    """Yield the probability, the next state, the class, the jobs lost, the highs' waits and all the waiting added."""
    if threshold_high is not None:
        whole = int(threshold_high)
        for cap, share in ((whole, whole + 1 - mpf(threshold_high)), (whole + 1, mpf(threshold_high) - whole)):
            for chance, *rest in next_bursts(state, gap, size_high, size_low, share_high, buffer, cap):
                yield share * chance, *rest
        return
    for slots, gap_chance in gap.items():
        for high, share, sizes in ((True, mpf(share_high), size_high), (False, 1 - mpf(share_high), size_low)):
            for size, size_chance in sizes.items():
                v1, v2, w1, w2 = state
                w1, w2 = max(w1 - max(slots - v1, 0), 0), max(w2 - max(slots - v2, 0), 0)
                v1, v2 = max(v1 - slots, 0), max(v2 - slots, 0)
                lost, waits, added = 0, [], 0
                for k in range(1, size + 1):
                    if k > v2 or (w2 < buffer and (not high or k > v1 or w1 < buffer_high)):
                        added, w2 = added + max(v2 - k + 1, 0) + w2, w2 + (k <= v2)
                        if high:
                            waits.append(max(v1 - k + 1, 0) + w1)
                            w1 += k <= v1
                    else:
                        lost, w1 = lost + 1, max(w1 - (high and k > v1), 0)
                after = (max(v1, size * high), max(v2, size), w1, w2)
                yield gap_chance * share * size_chance, after, "high" if high else "low", lost, waits, added


def chain(start=(0, 0, 0, 0), **parameters):
    def moves(state):
        return [(after, chance) for chance, after, *_ in next_bursts(state, **parameters)]

    return PlainChain(start, moves, key=lambda state: state[::-1])


def measures(**parameters):
    total = Counter()
    for state, probability in chain(**parameters).stationary().items():
        for chance, _, cls, lost, waits, added in next_bursts(state, **parameters):
            weight = probability * chance
            total.update({(cls, "lost"): weight * lost, ("high", "wait"): weight * sum(waits)})
            total.update({("low", "wait"): weight * (added - sum(waits))})
    gap, found = sum(slots * mpf(chance) for slots, chance in parameters["gap"].items()), {}
    for cls, share in (("high", mpf(parameters["share_high"])), ("low", 1 - mpf(parameters["share_high"]))):
        jobs = share * sum(size * mpf(chance) for size, chance in parameters[f"size_{cls}"].items())
        lost, wait = total[cls, "lost"], total[cls, "wait"]
        found |= {f"{cls}_loss_rate": lost / gap, f"{cls}_mean_queue": wait / gap}
        found |= {f"{cls}_loss": lost / jobs} if jobs else {}
        found |= {f"{cls}_mean_wait": wait / (jobs - lost)} if lost < jobs else {}
    return found


def simulate(gap, size_high, size_low, share_high, buffer, buffer_high, *, bursts, seed):
    """Returns, by class, how many jobs were offered and each admitted job's wait. It knows nothing of (v, w).

    Each job books its place as its burst begins. It gets one if, with the jobs booked so far, the buffer would never
    overflow. The server takes a high before a low, and an earlier burst's job before a later one's.
    """
    rng, now = random.Random(seed), 0
    booked, line, offered, waits = defaultdict(list), [], [0, 0], [[], []]

    def draw(law):
        return rng.choices(list(law), list(law.values()))[0]

    def fits(slot, cls):
        highs, total = sum(job[0] == 0 for job in line), len(line)
        for t in range(now, max([slot, *booked]) + 1):
            arriving = [job[0] for job in booked.get(t, ())] + [cls] * (t == slot)
            highs, total = max(highs + arriving.count(0) - 1, 0), max(total + len(arriving) - 1, 0)
            if total > buffer or highs > buffer_high:
                return False
        return True

    for number in range(bursts):
        for slot in range(now, now := now + draw(gap)):
            for job in booked.pop(slot, ()):
                heapq.heappush(line, job)
            if line:
                cls, _, arrival = heapq.heappop(line)
                waits[cls].append(slot - arrival)
        cls = int(rng.random() >= share_high)
        size = draw((size_high, size_low)[cls])
        offered[cls] += size
        for slot in range(now, now + size):
            if fits(slot, cls):
                booked[slot].append((cls, number, slot))
    return offered, [np.array(times) for times in waits]
