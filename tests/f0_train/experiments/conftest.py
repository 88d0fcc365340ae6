import pytest

from f0_agents.formulazero import Population


@pytest.fixture(scope="session")
def population(tmp_path_factory):
    """A user's own population: an awkward file name, and no details of how it was trained."""
    shipped, path = (
        Population.load(),
        tmp_path_factory.mktemp("populations") / "my [own], population.safetensors",
    )
    Population(shipped.members, shipped.prototypes).save(path)
    return path
