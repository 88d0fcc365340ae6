import dataclasses

import numpy as np
import pytest

from f0_agents.formulazero import Flow
from f0_agents.formulazero.population import untrained_population


@pytest.fixture(scope="session")
def population(tmp_path_factory):
    """The file of a population whose prototypes' likelihoods differ, so that a belief has something to learn."""
    plain, random = untrained_population(), np.random.default_rng(0)
    members = [
        dataclasses.replace(member, maf=Flow(random.normal(0, 0.02, member.maf.parameters.shape).astype(np.float32)))
        for member in plain.members
    ]
    path = tmp_path_factory.mktemp("populations") / "my [own], population.safetensors"
    dataclasses.replace(plain, members=members).save(path)
    return path
