from html.parser import HTMLParser

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_vgc import UnreliableFitWarning, fit

NAME = "<b>x</b> & $y$"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_site_names_stay_text_in_tables_verdicts_and_figures():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("ridge", -((pyro.sample(NAME, dist.Normal(0.0, 9.0)) - x**2) ** 2))

    with pytest.warns(UnreliableFitWarning):
        result = fit(model, progress=False, correction=None)
    for source in (result, result.summary(), result.diagnostics):
        page = Page(source)
        assert "table" in page.tags and "b" not in page.tags
        assert NAME in page.text and result.diagnostics.verdict in page.text


def test_a_large_result_shows_its_verdict_without_a_table():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(1200), 1.0).to_event(1))

    page = Page(fit(model, progress=False, num_samples=100))
    assert "table" not in page.tags and "1,200 coordinates" in page.text and "Reliable" in page.text
