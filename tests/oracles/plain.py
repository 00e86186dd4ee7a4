"""A chain enumerated state by state, and solved in high precision."""

from collections import defaultdict

import mpmath
import numpy as np
import scipy.sparse

mpmath.mp.dps = 50


class PlainChain:
    """The states reachable from `start`, where `moves(state)` yields (next state, rate or probability).

    States are sorted by `key`, which decides the bandwidth and so the cost of a solve.
    """

    def __init__(self, start, moves, key=None):
        self.rates, pending = {}, [start]
        while pending:
            state = pending.pop()
            if state not in self.rates:
                self.rates[state] = defaultdict(int)
                for target, rate in moves(state):
                    if rate != 0 and target != state:
                        self.rates[state][target] += rate
                        pending.append(target)
        self.states = sorted(self.rates, key=key)
        self.index = {state: k for k, state in enumerate(self.states)}

    def generator(self):
        """Q as a sparse float matrix; in discrete time it is P − I."""
        entries = [(self.index[s], self.index[t], float(r)) for s, row in self.rates.items() for t, r in row.items()]
        rows, columns, rates = zip(*entries, strict=True) if entries else ((), (), ())
        moves = scipy.sparse.csr_array((rates, (rows, columns)), shape=(len(self.states),) * 2, dtype=float)
        return (moves - scipy.sparse.diags_array(moves.sum(axis=1))).tocsr()

    def stationary(self):
        """{state: probability} in 50 digits, by eliminating the states one at a time."""
        out = {state: {target: mpmath.mpf(rate) for target, rate in row.items()} for state, row in self.rates.items()}
        into = defaultdict(set)
        for state, row in out.items():
            for target in row:
                into[target].add(state)
        eliminated, kept = [], []
        for state in reversed(self.states):
            leaving = sum(out[state].values())
            if not leaving:
                kept.append(state)
                continue
            row = out.pop(state)
            shares = {source: out[source].pop(state) / leaving for source in into[state] if source in out}
            for source, share in shares.items():
                for target, rate in row.items():
                    if target != source:
                        out[source][target] = out[source].get(target, 0) + share * rate
                        into[target].add(source)
            eliminated.append((state, shares))
        assert len(kept) == 1, "the chain has several closed classes"
        weights = {kept[0]: mpmath.mpf(1)}
        for state, shares in reversed(eliminated):
            weights[state] = sum((weights[source] * share for source, share in shares.items()), mpmath.mpf(0))
        total = sum(weights.values())
        return {state: weight / total for state, weight in weights.items()}

    def vector(self, function):
        return np.array([float(function(state)) for state in self.states])


def expectation(pmf, function):
    return sum(probability * function(*state) for state, probability in pmf.items())


def as_box(pmf, shape):
    box = np.zeros(shape)
    for state, probability in pmf.items():
        box[state] = float(probability)
    return box


def derivative(function, at, step="1e-20"):
    """From the right, which is the side that a whole threshold takes."""
    at, step = mpmath.mpf(at), mpmath.mpf(step)
    return float((function(at + step) - function(at)) / step)
