import pyro
import pyro.distributions as dist
import pytest
from pyro.infer.autoguide import init_to_median

from pyro_vgc.inference.advice import advice
from pyro_vgc.inference.solving import Run
from pyro_vgc.model.program import Program
from pyro_vgc.sampling.checks import Remedy
from pyro_vgc.variational.options import Options


def hierarchy(is_centred):
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    with pyro.plate("groups", 4):
        effect = pyro.sample("effect", dist.Normal(0.0, scale if is_centred else 1.0))
    pyro.factor("data", -((effect if is_centred else scale * effect) ** 2).sum())


def advised(remedy, is_centred=False, **options):
    run = Run(4000, 0, "auto", None)
    with run.isolated(progress=False) as monitor:
        return advice(
            run.read(Program(hierarchy, (is_centred,), {}), Options(**options), monitor), remedy
        )


@pytest.mark.parametrize("remedy", [Remedy.MCMC, Remedy.LONGER, Remedy.SHORTER_STEPS])
def test_only_a_centred_site_is_to_be_non_centred(remedy):
    assert "give 'effect' a non-centred form" in advised(remedy, is_centred=True)
    assert "non-centred" not in advised(remedy)


def test_only_options_that_were_passed_are_to_be_dropped():
    assert "Drop" not in advised(Remedy.MODES)
    assert "Drop copula," in advised(Remedy.MODES, copula="full")
    assert "Drop init_loc_fn," in advised(Remedy.MODES, init_loc_fn=init_to_median)
