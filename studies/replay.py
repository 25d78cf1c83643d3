"""Learn from stored episodes, with no simulator.

A file from `learn` repeats that run, to the same parameters. With a learning option that differs from that
run's, or on any other file, the episodes feed the learner off-policy. Files hold no code, so your own model's policy
family comes from --model.

example:
  mfparticles replay data/mean_variance.h5 --algorithm least-squares
"""

from argparse import Namespace

import mfparticles as mf
from learners._sources import Recorded
from mfparticles._graph.expression import is_comparable
from mfparticles._regenerate import is_made_by
from mfparticles._simulators import SIMULATORS
from mfparticles._storage.reading import Leg, Stored
from studies import _learning as learning
from studies import _options as shared
from studies._learning_report import carry_out, plot
from studies._output import Output
from studies._parser import Parser
from studies._problems import Chosen, behind

__all__ = ["plot"]


def add_options(parser: Parser) -> None:
    parser.add_argument("file", metavar="FILE", help="an episodes.h5, or its folder")
    parser.option("--model", "FILE.py", None, None, "the model file, if the episodes are not of a built-in model")
    parser.option("--leg", "NAME", None, None, "which leg of a study's file (default: the first)")
    learning.add_options(parser, "that of the stored run, or least-squares")
    shared.add_threads(parser)
    shared.add_output(parser)


def _is_its_code(chosen: Chosen, leg: Leg) -> bool:
    """A fingerprint from an earlier release says nothing of today's graphs, so its first path is made again."""
    made, problem = leg.settings, chosen.problem
    if is_comparable(made["fingerprint"]):
        simulator = SIMULATORS[made["simulator"]](problem.model, made["particles"], 1, scheme=made["scheme"])
        return bool(simulator._fingerprint(problem.policy) == made["fingerprint"])
    try:
        return is_made_by(leg[0:1], problem.model, problem.policy)
    except (mf.InputError, mf.SimulationError):
        return False


def run(options: Namespace, output: Output) -> None:
    stored = output.cleanup.enter_context(Stored(options.file))
    leg = stored.leg(options.leg)
    chosen = behind(leg.settings, stored.run, options.model)
    if chosen is None:
        raise mf.InputError(
            f"{stored.path} is of your own model {leg.settings['model']!r}: name its file with --model FILE.py"
        )
    if chosen.from_file and not _is_its_code(chosen, leg):
        print("warning: the model or the policy in this model file is not the one that made these episodes")
    asked = {name: value for name, value in learning.choices_from(options).items() if value is not None}
    learnt = stored.run.get("command") == "learn"
    repeats = learnt and all(stored.run.get(name) == value for name, value in asked.items())
    choices = (
        {name: stored.run.get(name) for name in learning.CHOICES}
        if repeats
        else {"algorithm": "least-squares", **asked}
    )
    if learnt and not repeats:
        choices.setdefault("critic", stored.run.get("critic"))
    learner = learning.start(Recorded(leg, own=repeats), chosen, choices, leg.settings["seed"])
    if repeats and learner.parametric:
        learner.episodes = (len(leg) - learner.own * learner.follows) // (learner.tests + learner.own)
    if not repeats and (leg[:1024].policy_parameters == leg[:1].policy_parameters).all():
        learner.notes.append(
            "all these paths ran one policy, so they say little about any other: simulate with --explore"
        )
    output.open()
    carry_out(learner, chosen.problem, {**leg.settings, **choices, "off_policy": not repeats}, output)


if __name__ == "__main__":
    from studies.cli import script

    script("replay")
