"""Functions composed at random, against PyMC on real arrays at every subset."""

import grammar
import pytest


@pytest.mark.parametrize("seed", range(40))
def test_every_site_gets_pymcs_answer(seed):
    grammar.compare(seed)
