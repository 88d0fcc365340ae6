import os
import subprocess
import sys

import pytest

CALLEE = "from f0_gym.toolkit import kernel\n@kernel\ndef inner(x):\n    return x + {}\n"
CALLER = """
from f0_gym.toolkit import kernel
from callee import inner
@kernel
def outer(x):
    return 10 * inner(x)
"""


@pytest.fixture
def run(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    (source / "caller.py").write_text(CALLER)

    def compile_and_call(addend, cache, prelude=""):
        """The kernel's result, and whether it came from the cache."""
        (source / "callee.py").write_text(CALLEE.format(addend))
        script = "from caller import outer; print(outer(1), len(outer.stats.cache_hits))"
        environment = {**os.environ, "F0_CACHE_DIR": str(cache)}
        done = subprocess.run(
            [sys.executable, "-B", "-c", f"{prelude}\n{script}"],
            cwd=source,
            env=environment,
            capture_output=True,
        )
        assert sorted(os.listdir(source)) == ["callee.py", "caller.py"], (
            "an install may be read-only"
        )
        return tuple(map(int, done.stdout.split())) or done.stderr

    return compile_and_call


def test_the_cache_notices_an_edit_to_a_callee_in_another_file_and_survives_damage(run, tmp_path):
    cache = tmp_path / "cache"
    assert [run(1, cache), run(1, cache), run(2, cache)] == [(20, 0), (20, 1), (30, 0)]
    for file in cache.rglob("*.nb?"):
        file.write_bytes(b"rubbish")
    assert run(2, cache) == (30, 0)


def test_kernels_run_where_no_cache_can_be_written(run, tmp_path):
    (tmp_path / "file").touch()
    assert run(1, tmp_path / "file" / "cache") == (20, 0)


RENAMED = "from numba.core import caching; del caching._CacheLocator"


def test_numbas_public_cache_takes_over_if_its_private_classes_change(run, tmp_path):
    cache = tmp_path / "cache"
    assert [run(1, cache, RENAMED), run(1, cache, RENAMED)] == [(20, 0), (20, 1)]
    assert run(2, cache, RENAMED) == (30, 0)
    (tmp_path / "file").touch()
    assert run(1, tmp_path / "file" / "cache", RENAMED) == (20, 0)


def test_racing_leaves_torchs_threads_alone():
    torch = pytest.importorskip("torch")
    import f0_gym

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    f0_gym.RaceBatch(8, threads=2).reset()
    after = torch.get_num_threads()
    torch.set_num_threads(before)
    assert after == 3
