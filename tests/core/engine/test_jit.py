"""The kernels' cache is used when it is sound and current, and only then."""

import importlib
import os
import subprocess
import sys

import pytest

from msc_dbscan._engine import jit

HEAD = "from msc_dbscan._engine.jit import FLOAT, kernel\n"
HELPER = HEAD + "@kernel()\ndef scaled(x):\n    return {} * x\n"
MAIN = (
    HEAD
    + "from cached_helper import scaled\n@kernel((FLOAT,))\ndef run(x):\n    return scaled(x)\n"
)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a kernel as a new process would. Gives its answer, and whether it was cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "_KERNELS", [])
    (tmp_path / "cached_helper.py").write_text(HELPER.format(2))
    (tmp_path / "cached_main.py").write_text(MAIN)

    def run():
        jit.linecache.clearcache()
        kernel = importlib.import_module("cached_main").run
        answer = kernel(1.0), bool(kernel.compiled().stats.cache_hits)
        del sys.modules["cached_main"], sys.modules["cached_helper"]
        return answer

    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_rebuilt(start, tmp_path, suffix, kept):
    assert start() == (2, False)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, kept)

    assert [start(), start()] == [(2, False), (2, True)]


def test_another_version_or_another_helper_is_compiled_afresh(start, tmp_path, monkeypatch):
    assert [start(), start()] == [(2, False), (2, True)]
    (tmp_path / "cached_helper.py").write_text(HELPER.format(3))
    assert start() == (3, False)
    monkeypatch.setattr(jit, "__version__", "99")
    assert start() == (3, False)


def test_processes_share_the_cache_whatever_their_hash_seed(start, tmp_path):
    start()
    code = "from cached_main import run; assert run.compiled().stats.cache_hits"
    for seed in ("1", "2"):
        environment = {"PYTHONHASHSEED": seed, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | environment, check=True
        )
