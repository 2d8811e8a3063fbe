import ast
import subprocess
import sys
from pathlib import Path

import numba

import xsynth
from xsynth.kernels.runtime import compiled

PACKAGE = Path(xsynth.__file__).parent


def test_importing_leaves_the_heavy_and_optional_packages_alone():
    script = "import sys, xsynth; print({'numba', 'matplotlib', 'zarr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_kernels_know_nothing_of_labels_or_dask():
    imported = set()
    for path in (PACKAGE / "kernels").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {getattr(node, "module", alias.name) for alias in node.names}
    outside = {name.split(".")[0] for name in imported if not name.startswith("xsynth.kernels")}
    assert outside - sys.stdlib_module_names == {"numba", "numpy", "scipy", "threadpoolctl"}


def test_kernels_run_where_nothing_can_be_cached(monkeypatch):
    def refuse(self):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "enable_caching", refuse)
    assert compiled(lambda x: x + 1)(1) == 2


def test_the_example(delaware):
    assert list(delaware.site) == ["01434000", "01438500", "01440000", "01463500"]
    assert delaware.streamflow.units == "m3 s-1"
    assert delaware.streamflow.notnull().all()
    assert "US Geological Survey" in delaware.source


def test_no_two_modules_share_a_name():
    names = [path.name for path in PACKAGE.rglob("[!_]*.py")]
    assert len(set(names)) == len(names)
