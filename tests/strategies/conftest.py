from contextlib import ExitStack

import pytest

from pyro_vgc.inference.solving import Run
from pyro_vgc.model.program import Program
from pyro_vgc.strategies.attempt import Attempt, PutOff
from pyro_vgc.variational.options import Options


@pytest.fixture
def task_of():
    with ExitStack() as stack:

        def read(model, correction="auto", **options):
            run = Run(4000, 0, correction, None)
            monitor = stack.enter_context(run.isolated(progress=False))
            return run.read(Program(model, (), {}), Options(**options), monitor)

        yield read


@pytest.fixture
def to_the_end():
    """A strategy's last attempt, and its reasons for putting something off."""

    def run(attempts):
        steps = list(attempts)
        found = [step for step in steps if isinstance(step, Attempt)]
        return found[-1], [step.why for step in steps if isinstance(step, PutOff)]

    return run
