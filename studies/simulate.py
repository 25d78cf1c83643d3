"""Simulate a model, store its episodes, and draw the population along a few paths of the common noise, with maps of
its density and its feedback along the first.

example:
  mfparticles simulate --model systemic-risk --set rho=0.8 --particles 1e4 --paths 64
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import mfparticles as mf
from learners.internal import CRITICS, Live, Request
from mfparticles.internal.episodes import Batches, Json
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import flag, one_of, option, whole
from studies._estimators.orders import by_path
from studies._figures import Axes, Panels, panels
from studies._findings import Findings, explanation, table
from studies._learning.choices import described, plan_for, with_a_policy
from studies._solving.figure import with_maps
from studies._solving.maps import map_rows, maps_of
from studies._subjects import Subject, is_parametric
from studies._workspace import Workspace

__all__ = ["study"]

_DRAWN_PATHS = 3  # more would hide one another's bands
_DRAWN_PARTICLES, _DRAWN_NUMBERS = 4096, 2**21  # for smooth 5% quantiles, within 16 MB a path
_VALUE = """The value is the policy's discounted total reward, averaged over the paths, ± one standard error. That
error leaves out the bias of {} intervals and of a finite population: raise --steps and --particles to see those."""
_EXPLORED = "Each path ran its own test policy, so this is no single policy's value. `replay` learns from the paths."


@dataclass(frozen=True, kw_only=True)
class _SimulateOptions(shared.Resuming, shared.Simulating, shared.Acting):
    usual_particles = 10_000

    @property
    def needs_policy(self) -> bool:  # type: ignore[override]
        return not self.explore

    paths: int = option(256, "M", whole(), "paths of the common noise")
    steps: int = option(50, "K", whole(), "intervals of the action grid")
    substeps: int = option(1, "J", whole(), "integration steps in each interval")
    relaxed: bool = flag("run the relaxed dynamics, the limit of ever finer action grids")
    mirrored: bool = flag("also simulate each interval under the antithetic (negated) noise")
    explore: bool = flag("give each path its own test policy and initial law, to learn from with `replay`")
    critic: str | None = option(
        None,
        "NAME",
        one_of(CRITICS),
        "the critic to explore for (default: the model's own; particle for a free policy; or else polynomial)",
    )
    snapshots: int = option(0, "N", whole(0), "store the states of this many particles")
    batch: int | None = option(None, "M", whole(), "paths written to the file at a time (default: a second's worth)")


@study_of("simulate", _SimulateOptions)
def study(options: _SimulateOptions, workspace: Workspace) -> Findings:
    """Simulate a model: its value under the policy, its episodes, and a figure of the population.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: 1.0, terminal_reward=lambda x, mu, p: x)
    >>> round(studies.simulate.study(model, None, 2.0, particles=10, paths=4).summary["value"], 9)
    3.0
    """
    (subject,) = options.subjects()
    if options.explore and subject.lacks_policy:
        subject = with_a_policy(subject)
    simulator = options.simulator_for(subject.problem.model, options.steps, options.substeps)
    given = options.policy or options.policy_parameters
    policy = subject.problem.policy if options.explore and not given else options.policy_for(subject.problem)
    describe = described if options.explore else Subject.describe
    settings = describe(subject, simulator, policy, options.seed)
    settings |= {"critic": options.critic} if options.critic else {}
    settings |= {name: getattr(options, name) for name in ("relaxed", "mirrored", "explore", "snapshots")}
    request = _requests(options, subject, simulator, policy)
    executor = options.executor(workspace)

    def simulate(paths: range, **changes: object) -> mf.Episodes:
        return request(paths).run(simulator, paths, relaxed=options.relaxed, executor=executor, **changes)

    store = workspace.store(settings)
    store.fill({store.MAIN: Batches(options.paths, simulate)}, options.threads, executor, options.batch)
    with store.read() as run:
        value = mf.Estimate.of(by_path(run.leg(store.MAIN), mf.Episodes.returns))
        particles = run.leg(store.MAIN).settings["particles"]
    header = ["model", "particles", "paths", "mean value of the test policies" if options.explore else "value"]
    lines = table(header, [[settings["model"], particles, options.paths, value]])
    lines += explanation(_EXPLORED if options.explore else _VALUE.format(options.steps))
    sample = mf.Record(
        snapshots=max(16, min(_DRAWN_PARTICLES, _DRAWN_NUMBERS // options.steps)), actions=policy is not None
    )
    how: Json = {"record": sample, "mirrored": False, "particles": None}
    drawn = simulate(range(min(_DRAWN_PATHS, options.paths)), **how)

    def acting() -> mf.Episodes:
        """Repeat the first path in the relaxed dynamics, which record each particle's mean action. Where those cannot
        be run, the drawn actions serve, and give a noisier map."""
        try:
            return request(range(1)).run(simulator, range(1), relaxed=True, **how)
        except mf.Error:
            return drawn

    summary: Json = {"paths": options.paths, "value": value.estimate, "standard_error": value.standard_error}
    summary["settings"] = settings
    return Findings(summary, lines, {"simulate": lambda ax: _draw(drawn, acting if policy else None, ax)}, store)


def _draw(episodes: mf.Episodes, acting: Callable[[], mf.Episodes] | None, ax: Panels | None) -> Axes:
    """Draw the population's bands, and return their axes. A new figure also gets the first path's maps, with the
    actions of the episodes that `acting` returns."""
    if ax is not None or "snapshots" not in episodes.arrays:
        return episodes.plot(panels(ax, 1, 1, (7.5, 4.2))[0])
    maps = maps_of(episodes, len(episodes.times) - 1, acting() if acting else None)
    size = (7.5 if map_rows(maps) == [1] else 4.6, 3.7)
    return episodes.plot(with_maps({"maps": maps}, [1], size)[0][0])


def _requests(
    options: _SimulateOptions, subject: Subject, simulator: mf.Simulator, policy: mf.Policy | None
) -> Callable[[range], Request]:
    """Return a function from a range of paths to the request that simulates them."""
    if not options.explore:
        if options.critic:
            raise mf.InputError("--critic names the critic to explore for: add --explore, or leave it out")
        record = mf.Record(snapshots=options.snapshots)
        return lambda paths: Request(policy, None, subject.problem.initial, options.seed, options.mirrored, record)
    if policy is None or options.relaxed or options.snapshots:
        raise mf.InputError(
            "--explore needs a policy, and records what a learner needs: leave out --relaxed and --snapshots"
        )
    problem = dataclasses.replace(subject.problem, policy=policy)
    learner = subject._replace(problem=problem, settings=subject.settings.replace(mirrored=options.mirrored))
    usual = None if subject.critic or not is_parametric(policy) else "polynomial"
    choices = {"algorithm": "least-squares", "critic": options.critic or usual}
    return plan_for(Live(simulator), learner, choices, options.seed).explorer()


if __name__ == "__main__":
    from studies.cli import script

    script("simulate")
