import ast
import errno
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path
from unittest import mock

import numba
import pytest

import xsynth
from xsynth.kernels.runtime import compiled, on_first_compile

PACKAGE = Path(xsynth.__file__).parent


def test_importing_leaves_the_heavy_and_optional_packages_alone():
    script = (
        "import sys, xsynth; print({'numba', 'matplotlib', 'zarr', 'cf_units'} & set(sys.modules))"
    )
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


def test_kernels_run_when_the_cache_is_full(monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.core.caching.Cache, "save_overload", refuse)
    assert compiled(lambda x: x + 2)(1) == 3


def test_a_changed_helper_in_another_file_is_compiled_afresh(tmp_path):
    kernels = tmp_path / "kernels"
    kernels.mkdir()
    shutil.copy(PACKAGE / "kernels" / "runtime.py", kernels)
    (kernels / "outer.py").write_text(
        "from inner import step; from runtime import compiled\nprint(compiled(lambda: step())())",
        encoding="utf-8",
    )
    for answer in ("1", "22"):
        helper = f"from runtime import inlined\n@inlined()\ndef step(): return {answer}"
        (kernels / "inner.py").write_text(helper, encoding="utf-8")
        assert (
            subprocess.check_output([sys.executable, kernels / "outer.py"]).strip().decode()
            == answer
        )


def test_the_example(delaware):
    assert list(delaware.site) == ["01434000", "01438500", "01440000", "01463500"]
    assert delaware.streamflow.units == "m3 s-1"
    assert delaware.streamflow.notnull().all()
    assert "US Geological Survey" in delaware.source


def test_the_example_with_rain():
    leaf = xsynth.example("leaf")
    assert (leaf.streamflow.units, leaf.precipitation.units) == ("m3 s-1", "mm")
    assert (leaf.precipitation == 0).mean() > 0.5
    model = xsynth.Kirsch.fit(leaf, freq="weekly", year_start_month=10)
    assert model.parameters.sizes["year"] == 10
    flow, rain = model.parameters.zero_probability.mean("period")
    assert flow == 0 < rain
    with pytest.raises(ValueError, match=r"delaware.*leaf"):
        xsynth.example("nile")


def test_the_public_names_are_there_before_their_modules_are_imported():
    script = (
        "import sys, xsynth; assert set(xsynth.__all__) <= set(dir(xsynth)); "
        "assert not {'xsynth.models', 'xsynth.readers', 'scipy.optimize'} & set(sys.modules); "
        "from xsynth import *; assert Ilich.__name__ == 'Ilich' and not hasattr(xsynth, 'Nowak')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_listener_hears_of_compiling_once_and_not_of_a_later_call():
    heard = []
    first, second = compiled(lambda x: x + 3), compiled(lambda x: x + 4)
    with mock.patch("numba.core.caching.Cache.load_overload", return_value=None):
        with on_first_compile(lambda _: heard.append("cold")):
            assert (first(1), second(1)) == (4, 5)
        with on_first_compile(lambda _: heard.append("warm")):
            first(2)
    assert heard == ["cold"]


def parsed_modules():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_text(encoding="utf-8"))


def test_no_modules_import_each_other_in_a_circle():
    modules, imports = dict(parsed_modules()), {}
    for name, tree in modules.items():
        # The accessor's methods and the package's public names import what they need when called.
        nodes = tree.body if name in ("xsynth", "xsynth.accessor") else ast.walk(tree)
        imports[name] = {
            inner if (inner := f"{node.module}.{alias.name}") in modules else node.module
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("xsynth.record.meaning.kinds") < order.index("xsynth.models.base")


def test_text_files_name_their_encoding():
    """Windows would take its own. ruff sees only the calls on what it knows to be a path."""
    unnamed = [
        f"{path.name}:{call.lineno}"
        for folder in ("xsynth", "tests", "benchmarks")
        for path in (Path(__file__).parents[1] / folder).rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(call, ast.Call)
        and getattr(call.func, "attr", "").endswith(("read_text", "write_text"))
        if "encoding" not in [keyword.arg for keyword in call.keywords]
    ]
    assert not unnamed


def test_python_says_that_it_compiles_its_own_kernels_only():
    script = (
        "import sys, numba; from xsynth.kernels.runtime import compiled, _watch_the_compiler\n"
        "_watch_the_compiler(); numba.njit(lambda: 0)(); print('ours', file=sys.stderr)\n"
        "compiled(lambda: 1)(); compiled(lambda: 2)()"
    )
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr
    assert [line.split()[0] for line in said.splitlines()] == [b"ours", b"Compiling"]
