from pyro_vgc.laplace.curvature import Curvature
from pyro_vgc.laplace.description import describe


def test_the_factor_is_as_sparse_as_the_field(field):
    target, structure, most, words = field
    links = Curvature(target, structure).links
    assert links.count <= most and words in describe(links)
