"""Learn a model's optimal policy by continuous-time q-learning, and store the episodes that were learnt from.

example:
  mfparticles learn --model log-utility --algorithm actor-critic --inner-iterations 1
"""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from learners._sources import Live, Recorded, Request
from mfparticles import Episodes
from mfparticles._episodes import join
from mfparticles._simulators import Simulator
from mfparticles._storage.layout import MAIN, Paths, path_bytes
from mfparticles._storage.stream import Stream
from studies import _learning as learning
from studies import _options as shared
from studies._assessment import assess
from studies._batches import BATCH_BYTES, BATCH_SECONDS, refuse_fewer
from studies._learning_report import POLICY, carry_out, plot
from studies._output import Output
from studies._parser import Parser, whole
from studies._problems import choose

__all__ = ["plot"]


def add_options(parser: Parser) -> None:
    shared.add_model(parser)
    shared.add_simulator(parser, particles=1000)
    parser.option(
        "--steps", "K", whole(), None, "intervals of the action grid (default 30, and 40 without a closed form)"
    )
    parser.option(
        "--substeps", "J", whole(), None, "integration steps in each (default 1, and 8 without a closed form)"
    )
    learning.add_options(parser, "optimal-q where it can be used, else actor-critic")
    parser.option("--paths", "M", whole(), None, "the same as --test-policies, since each has one path")
    shared.add_running(parser)
    shared.add_output(parser, resumes=True)


class _Storing(Live):
    """Gives back what an earlier run committed, and then simulates and commits. Learning from the stored episodes
    rebuilds the learner's state, so none of that has to be stored."""

    def __init__(self, simulator: Simulator, executor: Any) -> None:
        super().__init__(simulator, executor)
        self._waiting: list[Episodes] = []

    def attach(self, stream: Stream) -> None:
        self._stream, self._stored, self._committed_at = stream, stream.stored_paths(MAIN), time.perf_counter()
        self._earlier = Recorded(stream.earlier.leg(MAIN), own=True) if stream.earlier else None

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        if self._earlier and paths.stop <= self._stored:
            return self._earlier.fetch(paths, request)
        episodes = super().fetch(paths, request)[:]
        self._waiting.append(episodes)
        size = len(self._waiting) * len(episodes) * path_bytes(episodes.arrays)
        if size > BATCH_BYTES or time.perf_counter() > self._committed_at + BATCH_SECONDS:
            self._commit()
        return episodes

    def _commit(self) -> None:
        if self._waiting:
            self._stream.commit(MAIN, join(self._waiting))
        self._waiting, self._committed_at = [], time.perf_counter()

    def finish(self) -> None:
        self._commit()
        self._stream.finish()


def run(options: Namespace, output: Output) -> None:
    chosen, choices = choose(options.model, options.set), learning.choices_from(options)
    closed = learning.critic_for(chosen, choices).policy_parameters and not options.inner_iterations
    choices["algorithm"] = options.algorithm or ("optimal-q" if closed else "actor-critic")
    choices["test_policies"] = options.test_policies or options.paths
    steps, substeps = learning.usual_grid(chosen, choices, options.simulator)
    simulator = shared.simulator_for(
        options, chosen.problem.model, options.steps or steps, options.substeps or substeps
    )
    executor = shared.executor_for(options, output)
    source = _Storing(simulator, executor)
    learner = learning.start(source, chosen, choices, options.seed)
    # With a parametric critic no episode depends on how many follow, so a resumed run may ask for more.
    choices["episodes"] = None if learner.parametric else learner.episodes
    settings = shared.describe(chosen, simulator, chosen.problem.policy, options.seed) | choices
    stream = output.stream(settings, POLICY)
    refuse_fewer(stream, MAIN, learner.paths)
    source.attach(stream)
    carry_out(
        learner,
        chosen.problem,
        settings,
        output,
        store=source.finish,
        assess=lambda: assess(learner, simulator, executor),
    )


if __name__ == "__main__":
    from studies.cli import script

    script("learn")
