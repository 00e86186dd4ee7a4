"""The push-out queue from its rules, and from the formulas of Avrachenkov, Vilchevsky and Shevlyakov."""

from mpmath import mp, mpf

from tests.oracles.plain import PlainChain, expectation


def push_chance(lows, alpha=1, threshold=0, **_):
    return mpf(alpha) * min(max(lows - mpf(threshold), 0), 1)


def chain(rate_high, rate_low, buffer, service_rate=1, start=(0, 0, 0), **policy):
    def moves(state):
        busy, highs, lows = state
        if not busy:
            yield (1, 0, 0), mpf(rate_high) + rate_low
            return
        yield ((1, highs - 1, lows) if highs else (1, 0, lows - 1) if lows else (0, 0, 0)), service_rate
        if highs + lows < buffer:
            yield (1, highs + 1, lows), rate_high
            yield (1, highs, lows + 1), rate_low
        elif lows:
            yield (1, highs + 1, lows - 1), rate_high * push_chance(lows, **policy)

    return PlainChain(start, moves, key=lambda state: (state[0], state[1] + state[2], state[2]))


def measures(**parameters):
    pmf, buffer = chain(**parameters).stationary(), parameters["buffer"]
    high, low, service = (mpf(parameters.get(name, 1)) for name in ("rate_high", "rate_low", "service_rate"))
    full = {state: p for state, p in pmf.items() if state[0] and state[1] + state[2] == buffer}
    room = sum(p for state, p in pmf.items() if state not in full)
    pushing = expectation(full, lambda _, highs, lows: push_chance(lows, **parameters))
    spared = expectation(full, lambda _, highs, lows: 1 - push_chance(lows, **parameters))
    lows_served = low * pmf[0, 0, 0] + service * expectation(pmf, lambda _, highs, lows: highs == 0 and lows > 0)
    flows = {
        "high": (high, high * spared, high * (room + pushing), high * (room + pushing), 1),
        "low": (low, low * sum(full.values()) + high * pushing, low * room, lows_served, 2),
    }
    found = {}
    for name, (offered, lost, admitted, served, axis) in flows.items():
        queue = sum(p * state[axis] for state, p in pmf.items())
        present = queue + served / service
        values = {"loss": lost / offered, "loss_rate": lost, "throughput": served, "mean_queue": queue}
        values |= {"mean_in_system": present, "mean_wait": queue / admitted, "mean_sojourn": present / admitted}
        refused, pushed_out = (spared, 0) if name == "high" else (sum(full.values()), high * pushing / low)
        values |= {"refused": refused, "pushed_out": pushed_out, "abandoned": 0, "utilisation": served / service}
        found |= {f"{name}_{field}": value for field, value in values.items()}
    return found


def losses_from_corner(corner, high, low, buffer, alpha):
    """Theorem 3, from the probability that highs fill the buffer."""
    load = high + low
    full = load ** (buffer + 1) / sum(load**k for k in range(buffer + 2))
    return corner + (1 - alpha) * (full - corner), full + alpha * high / low * (full - corner)


def theorem_4(high, low, buffer):
    """The losses at alpha 1, with the geometric sums written out so that load 1 is no special case."""
    high, low = mpf(high), mpf(low)
    load = high + low
    busy = load * sum(load**k for k in range(buffer + 1)) / sum(load**k for k in range(buffer + 2))
    return losses_from_corner(busy * high**buffer / sum(high**k for k in range(buffer + 1)), high, low, buffer, 1)


@mp.workdps(200)
def gegenbauer_losses(high, low, buffer, alpha):
    """Theorem 3 with the recursion (13)–(14), which needs some 200 digits."""
    high, low, alpha, n = mpf(high), mpf(low), mpf(alpha), buffer
    load, root = high + low, mp.sqrt(high)
    t = (load + 1) / (2 * root)
    table = {k: [mpf(1), 2 * k * t] for k in range(1, n + 2)}
    for k, row in table.items():
        for m in range(1, n + 1):
            row.append((2 * (m + k) * t * row[m] - (m + 2 * k - 1) * row[m - 1]) / (m + 1))

    v = {}
    for j in range(1, n + 1):
        known = sum(
            (
                load * table[j - i][i - 1]
                - root * (1 + alpha * load) * table[j - i][i]
                - alpha * low * table[j - i + 1][i - 1]
            )
            * v[i]
            for i in range(1, j)
        )
        v[j] = (known - 1 - alpha * load) / (alpha * low * table[1][j - 1])
    b = {i: load * table[n - i + 1][i - 1] - root * table[n - i + 1][i] for i in v}
    c = load * root ** (n + 1) / sum(load**k for k in range(n + 2))
    return losses_from_corner(c * v[n] / (1 - sum(v[i] * b[i] for i in v)), high, low, n, alpha)
