"""`fit`: what it needs of a trace, and its steps."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from prioq_jax.fitting import check, matching
from prioq_jax.fitting.fitted import REMEDY, Fitted
from prioq_jax.fitting.likeness import around, require_like
from prioq_jax.fitting.processes import starts
from prioq_jax.fitting.saved import facts_of
from prioq_jax.fitting.search import STAGES, best_process, compile_exact_solver
from prioq_jax.fitting.shapes import phase_type_for, service_for, services_by_class
from prioq_jax.fitting.streams import LEAST_ARRIVALS, streams_of
from prioq_jax.fitting.targets import Targets
from prioq_jax.fitting.traffic import FittedTraffic
from prioq_jax.framework import inspection
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.addressing import with_values
from prioq_jax.framework.parameters.kinds import Size
from prioq_jax.framework.results.class_names import class_names
from prioq_jax.replaying.replay import SEED, room_for
from prioq_jax.support import float64
from prioq_jax.support.warnings import warn_user
from prioq_jax.sweeping.progress import stages_bar
from prioq_jax.traffic.arrivals import Arrivals
from prioq_jax.traffic.kinds import shapes_in
from prioq_jax.traffic.service import Service
from prioq_jax.traffic.trace import Trace, class_count, class_counts, mean_sizes, require_trace, size_unit

if TYPE_CHECKING:
    import xarray

_PHASES = Size("phases of the arrivals", low=1, high=32)
_ARRIVALS_PER_PHASE = 250


def fit(
    trace: Trace, phases: int = 8, seed: int = 0, *, progress: bool | None = None, like: Model | None = None
) -> Fitted:
    """Find arrivals whose queue loses what the trace does, over a range of loads and sizes.

    Each class keeps its mean rate. If the result is poor where losses matter, a warning says for which class.

    Args:
        trace: at least 1,000 arrivals, and 250 for each phase.
        phases: those of the arrival process.
        seed: the same trace and seed give the same fit.
        progress: whether to show a bar; by default there is one in a terminal or a notebook.
        like: a `PushOut` or `MultiClass` of one or two classes. The fit then matches the losses under its servers and
            rules, around its load and sizes, instead of those of one plain server.

    Returns:
        `.queue()`, a model with the fitted traffic; `.arrivals` and `.service` for a model of your own; `.check`, with
        replayed and modelled losses at settings that the fit did not use; and `.save(path)`, for study files.
    """
    float64.require()
    phases = _PHASES.coerce("phases", phases)
    _require_enough(trace, phases)
    random = np.random.default_rng(SEED.coerce("seed", seed))
    if like is None:
        traffic, checked = _for_one_server(trace, phases, random, progress)
    else:
        traffic, checked = _for_a_model(like, trace, phases, random, progress)
    classes = class_names(class_count(trace)) if like is None else inspection.class_names(like)
    cautions = tuple(check.disagreements(checked, classes))
    if cautions:
        warn_user("\n".join([*cautions, REMEDY]), UserWarning)
    return Fitted(traffic.arrivals, traffic.service, checked, facts_of(trace), traffic, cautions, classes)


def _for_one_server(
    trace: Trace, phases: int, random: np.random.Generator, progress: bool | None
) -> tuple[FittedTraffic, "xarray.Dataset"]:
    streams = streams_of(trace, service_for(trace.sizes), random)
    guesses = starts(phases, class_count(trace), random)
    with stages_bar(STAGES + 2, progress) as announce, ThreadPoolExecutor(1) as beside:
        # While the search compiles, another core can compile the exact solver and prepare the check.
        beside.submit(compile_exact_solver, streams[0], phases)
        replays = [beside.submit(check.replayed_losses, stream, room_for(trace)) for stream in streams]
        beside.submit(importlib.import_module, "xarray")
        try:
            announce("replaying the trace")
            aims = Targets.of(streams)
            process = best_process(streams, aims, guesses, announce)
            arrivals = process.at_rates(aims.shares * streams[0].rate)
            announce("checking the fit")
            checked = check.check_of(streams, arrivals, [own.result() for own in replays])
        finally:
            beside.shutdown(cancel_futures=True)
    return _traffic(trace, arrivals, streams[0].service, services_by_class(trace)), checked


def _for_a_model(
    like: Model, trace: Trace, phases: int, random: np.random.Generator, progress: bool | None
) -> tuple[FittedTraffic, "xarray.Dataset"]:
    require_like(like, trace)
    values, counts = inspection.values(like), class_counts(trace)
    shared, by_class = _services_like(values, trace)
    is_by_class = values.get("mean_sizes") is not None or isinstance(values["service"], tuple)
    like = with_values(like, {"service": by_class if is_by_class else shared})
    guesses = starts(phases, len(counts), random)
    with stages_bar(matching.stage_count(guesses) + 2, progress) as announce:
        announce("replaying the trace")
        aimed_at, checked_on = around(like, trace, Arrivals.independent(*(counts / trace.times[-1])))
        arrivals = matching.matched_process(aimed_at, trace, guesses, announce).at_rates(counts / trace.times[-1])
        announce("checking the fit")
        offered = dict(zip(inspection.class_names(like), counts.tolist(), strict=True))
        axes = {checked_on.size_name: checked_on.sizes, "load": checked_on.loads}
        checked = check.as_dataset(checked_on.replayed(trace), checked_on.exact_loss(arrivals), offered, axes)
    return _traffic(trace, arrivals, shared, by_class)._replace(servers=values.get("servers", 1)), checked


def _services_like(values: dict[str, Any], trace: Trace) -> tuple[Service, tuple[Service, ...]]:
    """One shape for all classes, and one for each.

    On several servers, phases would multiply the states. The arrivals then make up for an exponential service.
    """
    given, classes = shapes_in(values["service"]), class_count(trace)
    if given or trace.sizes is None or values.get("servers", 1) > 1:
        shapes = given or (Service.exponential(),)
        return shapes[0], shapes * (classes // len(shapes))
    shared = phase_type_for(trace.sizes)
    return shared, services_by_class(trace) if classes > 1 else (shared,)


def _traffic(trace: Trace, arrivals: Arrivals, service: Service, by_class: tuple[Service, ...]) -> FittedTraffic:
    sizes = mean_sizes(trace)
    return FittedTraffic(
        arrivals, service, by_class, None if sizes is None else tuple(sizes.tolist()), size_unit(trace)
    )


def _require_enough(trace: Trace, phases: int) -> None:
    require_trace(trace)
    needed = max(_ARRIVALS_PER_PHASE * phases, LEAST_ARRIVALS)
    if len(trace) < needed:
        fewer = f", or phases={len(trace) // _ARRIVALS_PER_PHASE}" * (len(trace) >= LEAST_ARRIVALS)
        raise ValueError(
            f"the trace is too short: it has {len(trace):,} arrivals, and a fit with {phases} phases needs at least "
            f"{needed:,}. Use a longer one{fewer}"
        )
    if not trace.times[-1]:
        raise ValueError("all arrivals of the trace have the same time, so it has no rate; check the column of times")
    if trace.sizes is not None and not trace.sizes.any():
        raise ValueError("every size in the trace is 0; for fixed service, leave the sizes out")
    if (tied := (np.diff(trace.times) == 0).mean()) > 0.5:
        warn_user(
            f"{tied:.0%} of the arrivals have the same time as the one before, and are fitted as bursts. If the clock "
            "is merely coarse, spread the times over its tick, or the losses will be too high",
            UserWarning,
        )
