import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

from f0_gym.jit.cache import without_remarks

ROOT = Path(__file__).parents[3]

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
    for file in [*cache.rglob("*.code"), *cache.rglob("*.part")]:
        file.write_bytes(b"rubbish")
    assert run(2, cache) == (30, 0)


def test_a_cached_kernel_takes_a_named_tuple_that_cannot_be_imported(run, tmp_path):
    (tmp_path / "source/caller.py").write_text(
        "import collections, numba\n"
        "from f0_gym.toolkit import kernel\n"
        "XY = collections.namedtuple('Point', 'x y')\n"
        "x_of = kernel(lambda point: point.x)\n"
        "outer = numba.njit(lambda x: x_of(XY(x + 6, 0)))\n"
    )
    assert [run(1, tmp_path / "cache") for _ in range(2)] == [(7, 0), (7, 0)]


def test_comments_and_docstrings_do_not_count_as_edits(run, tmp_path):
    assert run(1, tmp_path / "cache") == (20, 0)
    (tmp_path / "source/caller.py").write_text(
        CALLER.replace("    return", '    """Ten times\n    as much."""\n\n    # Why.\n    return')
    )
    assert run("1  # one", tmp_path / "cache") == (20, 1)


def test_only_comments_and_docstrings_are_left_out_of_any_of_our_modules():
    def code_of(source):
        tree = ast.parse(source)
        for node in ast.walk(tree):
            if isinstance(getattr(node, "body", None), list):
                node.body = [one for one in node.body if not is_text(one)]
        return ast.dump(tree)

    def is_text(node):
        return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)

    paths = [path for path in ROOT.glob("f0_*/**/*.py") if b"\n@kernel" in path.read_bytes()]
    assert len(paths) > 40
    for path in paths:
        assert code_of(without_remarks(path.read_bytes())) == code_of(path.read_bytes()), path
    assert without_remarks(b"a = '#1'  # b\n") == b"a = '#1'"


def test_kernels_run_where_no_cache_can_be_written(run, tmp_path):
    (tmp_path / "file").touch()
    assert run(1, tmp_path / "file" / "cache") == (20, 0)


RENAMED = "from numba.core import compiler_machinery, registry; del compiler_machinery.AnalysisPass"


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
