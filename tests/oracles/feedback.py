"""The feedback-controlled queue of Tran, Do and Pap: enumerated, simulated, and by the paper's own method."""

import random
from collections import Counter, deque
from types import SimpleNamespace

import numpy as np
import scipy.linalg
from mpmath import mpf

from tests.oracles.plain import PlainChain, expectation

DEFAULTS = {"batch_high": {1: 1}, "batch_low": {1: 1}, "peak_rate_low": None, "throttle_at": 0, "rates_by_level": ()}
DEFAULTS |= {"drop_above": 0, "drop_probability": 0, "admission": "whole"}

PAPER = {"rate_high": 4, "rate_low": 2, "service_rate_high": 2, "service_rate_low": 1, "servers": 10}
PAPER |= {"buffer_high": 10, "buffer_low": 50, "batch_high": {1: 0.5, 2: 0.5}, "batch_low": {1: 0.5, 2: 0.5}}
PAPER |= {"drop_above": 42, "drop_probability": 0.01}


class System(SimpleNamespace):
    def __init__(self, **parameters):
        super().__init__(**DEFAULTS | parameters)

    def low_rate(self, lows):
        if lows < len(self.rates_by_level):
            return mpf(self.rates_by_level[lows])
        peak = 0 if self.peak_rate_low is None else min(max(mpf(self.throttle_at) - lows, 0), 1)
        return peak * (self.peak_rate_low or 0) + (1 - peak) * mpf(self.rate_low)

    def drop(self, lows):
        return mpf(self.drop_probability) * min(max(lows - mpf(self.drop_above), 0), 1)

    def taken(self, size, room):
        return size if size <= room else room if self.admission == "partial" else 0

    def moves(self, state):
        highs, lows = state
        for size, chance in self.batch_high.items():
            yield (
                (highs + self.taken(size, self.servers + self.buffer_high - highs), lows),
                mpf(self.rate_high) * chance,
            )
        for size, chance in self.batch_low.items():
            rate = self.low_rate(lows) * (1 - self.drop(lows)) * chance
            yield (highs, lows + self.taken(size, self.buffer_low - lows)), rate
        yield (highs - 1, lows), min(highs, self.servers) * mpf(self.service_rate_high)
        yield (highs, lows - 1), (lows > 0) * max(self.servers - highs, 0) * mpf(self.service_rate_low)

    def chain(self, start=(0, 0)):
        return PlainChain(start, self.moves, key=lambda state: state[::-1])

    def measures(self):
        pmf, found = self.chain().stationary(), {}
        classes = {
            "high": (0, self.batch_high, self.servers + self.buffer_high, lambda _: mpf(self.rate_high), lambda _: 0),
            "low": (1, self.batch_low, self.buffer_low, self.low_rate, self.drop),
        }
        for name, (axis, sizes, capacity, rate, drop) in classes.items():
            flow = Counter()
            for state, probability in pmf.items():
                for size, chance in sizes.items():
                    batches, dropped = probability * rate(state[1]) * chance, drop(state[1])
                    refused = size - self.taken(size, capacity - state[axis])
                    counts = {"batches": 1, "offered": size, "blocked": refused, "batches blocked": refused > 0}
                    counts["lost"] = dropped * size + (1 - dropped) * refused
                    counts["admitted"] = (1 - dropped) * (size - refused)
                    counts["batches lost"] = dropped + (1 - dropped) * (refused > 0)
                    flow.update({key: batches * count for key, count in counts.items()})
            present = sum(probability * state[axis] for state, probability in pmf.items())
            queue = expectation(
                pmf, lambda i, j, low=axis: j * (i >= self.servers) if low else max(i - self.servers, 0)
            )
            values = {"loss": flow["lost"] / flow["offered"], "loss_rate": flow["lost"], "throughput": flow["admitted"]}
            values |= {"mean_queue": queue, "mean_in_system": present, "blocking": flow["blocked"] / flow["offered"]}
            in_use = expectation(
                pmf, lambda i, j, low=axis: (j > 0) * max(self.servers - i, 0) if low else min(i, self.servers)
            )
            values |= {"refused": values["loss"], "pushed_out": 0, "abandoned": 0, "utilisation": in_use / self.servers}
            values["batch_loss"] = flow["batches lost"] / flow["batches"]
            values["batch_blocking"] = flow["batches blocked"] / flow["batches"]
            if flow["admitted"]:
                values |= {"mean_wait": queue / flow["admitted"], "mean_sojourn": present / flow["admitted"]}
            found |= {f"{name}_{field}": value for field, value in values.items()}
        return found


def simulate(system, horizon, seed):
    """Customers with their own amounts of work. Returns, by class, how many were offered and each sojourn time."""
    rng, now = random.Random(seed), 0.0
    highs, lows = deque(), []  # of [work left, arrival time]
    offered, sojourns = [0, 0], [[], []]
    low_rates = [float(system.low_rate(level)) for level in range(system.buffer_low + 1)]
    while now < horizon:
        in_service = [highs[k] for k in range(min(len(highs), system.servers))]
        speed = (system.servers - len(in_service)) / len(lows) if lows else 0
        rates = system.rate_high, low_rates[len(lows)]
        ends = [(job[0], 0, job) for job in in_service] + [(job[0] / speed, 1, job) for job in lows if speed]
        delay, cls, leaving = min([*ends, (rng.expovariate(sum(rates)), None, None)], key=lambda event: event[0])
        now += delay
        for job in in_service:
            job[0] -= delay
        for job in lows:
            job[0] -= delay * speed
        if leaving:
            (highs, lows)[cls].remove(leaving)
            sojourns[cls].append(now - leaving[1])
            continue
        cls = int(rng.random() * sum(rates) >= rates[0])
        law, line = ((system.batch_high, highs), (system.batch_low, lows))[cls]
        (size,) = rng.choices(list(law), list(law.values()))
        offered[cls] += size
        if cls and len(lows) > system.drop_above and rng.random() < system.drop_probability:
            continue
        room = (system.servers + system.buffer_high, system.buffer_low)[cls] - len(line)
        if size <= room or system.admission == "partial":
            service_rate = (system.service_rate_high, system.service_rate_low)[cls]
            line.extend([rng.expovariate(service_rate), now] for _ in range(min(size, room)))
    return offered, [np.array(times) for times in sojourns]


def by_invariant_subspaces(system, first, last):
    """The pmf [lows, highs] by equations (4)–(15): the balance equations of levels `first` to `last` are alike.

    There the vectors w_k of L + 1 consecutive levels obey w_{k+1} E = w_k G. An ordered QZ form splits the solutions
    into those that decay from the left end and those that decay from the right.
    """
    levels, n, jump = system.buffer_low + 1, system.servers + system.buffer_high + 1, max(system.batch_low)
    q = system.chain().generator().toarray()
    blocks = [q[(first - jump + k) * n :][:n, first * n :][:, :n] for k in range(jump + 2)]
    size = (jump + 1) * n
    e, g = scipy.linalg.block_diag(np.eye(jump * n), blocks[-1]), np.eye(size, k=-n)
    g[:, -n:] = -np.vstack(blocks[:-1])

    def subspace(inside):
        s, t, alpha, beta, _, z = scipy.linalg.ordqz(g.T, e.T, lambda a, b: (abs(a) < (1 - 1e-7) * abs(b)) == inside)
        count = np.sum((abs(alpha) < (1 - 1e-7) * abs(beta)) == inside)
        s, t = s[:count, :count], t[:count, :count]
        return z[:, :count], np.linalg.solve(t, s) if inside else np.linalg.solve(s, t)

    (left, forward), (right, backward), steps = subspace(True), subspace(False), last - first + 1
    before, after = (first - jump) * n, (levels - last - 2) * n
    middle = np.zeros(((steps + jump + 1) * n, size))
    for k in range(steps + 1):
        powers = np.linalg.matrix_power(forward, k), np.linalg.matrix_power(backward, steps - k)
        middle[k * n : k * n + size] = np.hstack([left @ powers[0], right @ powers[1]])
    from_unknowns = scipy.linalg.block_diag(np.eye(before), middle, np.eye(after))
    boundary = np.r_[1 : first * n, (last + 1) * n : levels * n]
    equations = np.vstack([np.ones(levels * n), q.T[boundary]]) @ from_unknowns
    return (from_unknowns @ np.linalg.solve(equations, np.eye(len(equations))[0])).reshape(levels, n)
