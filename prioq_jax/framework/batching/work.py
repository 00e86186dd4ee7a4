"""What a point costs, and the blocks of points that follow from it. Sizes here count float64 values."""

import math
from typing import NamedTuple

from prioq_jax.framework.batching import threads
from prioq_jax.machinery.backend import device_memory, is_cpu
from prioq_jax.machinery.derivatives.forward_mode import DIRECTIONS_AT_ONCE
from prioq_jax.support.memory import POINT_BYTES, TooLarge, require_point_fits

VECTOR_LANES = 8
# A loop over time runs until its slowest lane is done.
MOST_LANES_IN_TIME = 16
_VALUES_PER_STATE_OF_A_PASSAGE = 24

_CPU_CACHE = 2**17
_CPU_BLOCK_MEMORY = 2**25
_UNTOLD_DEVICE_MEMORY = 2**32  # in bytes
# Of an accelerator's memory. The compiler may take more than the estimate, and the results need room too.
_SHARE_FOR_FOOTPRINTS, _SHARE_FOR_RESERVES = 0.4, 1 / 16
# By here the traffic with memory takes longer than the launches; see docs/gpu.md.
_ACCELERATOR_LANES = 2**18
_CPU_WIDTHS = (1, VECTOR_LANES)
_ACCELERATOR_WIDTHS = (*_CPU_WIDTHS, 2**6, *(2**power for power in range(8, 18)))
# Of the footprint: in forward mode beside one for each direction, and on the tape of reverse mode.
_COPIES_IN_FORWARD_MODE, _COPIES_ON_A_TAPE = 2, 2
_CHUNK_MEMORY = 2**20
_MOST_BLOCKS_IN_A_CHUNK = 64
_VALUES_WORTH_A_THREAD = 2**21
_RESULT_MEMORY = 2**31


class Work(NamedTuple):
    """What one point costs a kernel."""

    footprint: int  # the values that the kernel keeps at hand
    most_lanes: int = 128  # on a CPU
    output: int = 32  # the values in the result
    least_lanes: int = VECTOR_LANES  # on a CPU, even if the block then outgrows the cache
    passes: int = 1  # roughly how often the kernel goes over its footprint, if a solve does so once
    reserve: int = 0  # further values for a branch that is seldom taken, which need not fit the cache
    tape: int = 0  # further values that only reverse mode keeps
    untaped_directions: float = 0  # a gradient in up to so many numbers a point is taken in forward mode
    tapes_only_laws: bool = False  # where a block's whole tape would hold a copy of the solver's large tables
    has_tiles: bool = False  # whether a large point is eliminated in tiles, whose products gain by vectorising
    passage_states: int = 0  # of a chain that may have to be squared for the late tails of a delay

    @property
    def bytes(self) -> int:
        return 8 * (self.footprint + self.reserve + self.tape)

    def with_passage(self, states: int, solver_footprint: int = 0) -> "Work":
        """With the time that a chain of so many states takes to be absorbed."""
        footprint = self.footprint + _VALUES_PER_STATE_OF_A_PASSAGE * states + solver_footprint
        return Work(footprint, min(self.most_lanes, MOST_LANES_IN_TIME), passage_states=states)

    def lanes(self, points: float) -> int:
        """The width of a block: one of a few, so that batches of any size share a few compilations."""
        most, narrower = (self._cpu_lanes, _CPU_WIDTHS) if is_cpu() else (self._accelerator_lanes, _ACCELERATOR_WIDTHS)
        widest = 2 ** int(math.log2(max(most, 1)))
        return next((width for width in narrower if points <= width <= widest), widest)

    @property
    def _cpu_lanes(self) -> float:
        in_cache = min(max(_CPU_CACHE // self.footprint, self.least_lanes), self.most_lanes)
        return min(in_cache, 8 * _CPU_BLOCK_MEMORY // self.bytes)

    @property
    def _accelerator_lanes(self) -> float:
        values = (device_memory() or _UNTOLD_DEVICE_MEMORY) / 8
        by_reserve = _SHARE_FOR_RESERVES * values / max(self.reserve, 1)
        return min(_SHARE_FOR_FOOTPRINTS * values / self.footprint, by_reserve, _ACCELERATOR_LANES)

    def usual(self) -> "Work":
        """Without the rare branches."""
        return self._replace(reserve=0)

    def has_rare_pass(self, points: int) -> bool:
        """Whether wide blocks go without the rare branches, and leave the points that need one to narrow blocks.

        A CPU's blocks are narrow anyway, so a second kernel would not repay its compilation.
        """
        return not is_cpu() and self.usual().lanes(points) > self.lanes(points)

    def narrower_than(self, lanes: int) -> "Work":
        """For a kernel that turned out to take more of an accelerator's memory than this says."""
        return self if self.lanes(math.inf) < lanes else self._times(2).narrower_than(lanes)

    def _times(self, copies: int) -> "Work":
        return self._replace(footprint=copies * self.footprint, reserve=copies * self.reserve)

    def differentiated(self, directions: float) -> "Work":
        """With the derivatives in so many numbers a point. A CPU's blocks are narrow enough for any."""
        if is_cpu():
            return self
        copies = _COPIES_IN_FORWARD_MODE + int(min(directions, DIRECTIONS_AT_ONCE))
        if directions <= self.untaped_directions:
            return self._times(copies)
        copied = self._times(copies + _COPIES_ON_A_TAPE)
        return copied._replace(footprint=copied.footprint + self.tape)

    def blocks_per_chunk(self, points: int, inputs: int = 0) -> int:
        """How many blocks one call of the compiled function has room for, if a point has so many input values."""
        lanes = self.lanes(points)
        if lanes < self.lanes(math.inf):
            return 1
        return min(max(_CHUNK_MEMORY // (lanes * max(self.output, inputs)), 1), _MOST_BLOCKS_IN_A_CHUNK)

    def threads(self, points: int) -> int:
        """How many cores are worth their start, and have memory for a block."""
        if not is_cpu():
            return 1
        worthwhile = points * self.footprint * self.passes // _VALUES_WORTH_A_THREAD
        affordable = POINT_BYTES // (self.lanes(points) * self.bytes)
        return max(min(threads.cores(), worthwhile, affordable), 1)

    def refuse_oversize(self, subject: str, points: int, way_on: str = "") -> None:
        require_point_fits(subject, 8 * self.footprint, way_on)
        if points * self.output > _RESULT_MEMORY:
            raise TooLarge(
                f"{subject} would return {points * self.output / 2**27:.3g} GiB for {points} points, past the limit "
                f"of {_RESULT_MEMORY // 2**27} GiB; use a smaller batch, or sweep with a store"
            )
