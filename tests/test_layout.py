"""The package's layers and its public names."""

import ast
import graphlib
import subprocess
import sys

import jaxvol

# Each may import only from those before it.
LAYERS = """
    errors checks option_groups files runtime numerics models inputs engines contracts pricing tables market
    calibration chain_pricer studies report study book fit calibrator service cli __main__
""".split()  # noqa: SIM905


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.startswith("jaxvol."))


def imported_layers(path):
    for part, *_ in imported_names(path):
        if part != "__version__":
            yield jaxvol._HOMES.get(part, part).split(".")[0]


def test_imports_follow_the_layers(root):
    for path in (root / "jaxvol").rglob("*.py"):
        relative = path.relative_to(root / "jaxvol")
        layer = relative.parts[0].removesuffix(".py")
        if layer == "__init__":
            continue
        for other in imported_layers(path):
            assert LAYERS.index(other) <= LAYERS.index(layer), f"{relative} imports {other}"


def test_no_modules_import_each_other_in_a_circle_as_they_load(root):
    imports = {}
    for path in (root / "jaxvol").rglob("*.py"):
        statements = ast.parse(path.read_text(encoding="utf-8")).body
        imports[".".join(path.relative_to(root).with_suffix("").parts)] = {
            name
            for node in statements
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)  # a circle raises


def test_the_promised_names():
    promised = """
        InputError Model model_from_dict BlackScholes Heston Bates DoubleHeston HeChen RegimeHeChen NDH MRSNDH
        RegimeHeston FractionalDoubleHeston GarchDiffusion NonAffine price price_with_error greeks implied_vol
        variance_swap volatility_swap simulate_price simulate_swaps Chain read_chain ChainPricer calibrate Fit
        use_device read_days calibrate_many PiecewiseHeston RoughHeston Clocked WithEvents
        Curve model_vol model_vol_with_error
        forward_start_price
        simulate_paths asian_price barrier_price american_price
        compare_fits write_report read_book Market value check_model run_study
    """
    assert sorted(jaxvol.__all__) == sorted(promised.split())
    assert all(getattr(jaxvol, name).__doc__ for name in jaxvol.__all__)


def test_importing_turns_on_float64_whichever_comes_first(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    for order in ("jaxvol, jax", "jax, jaxvol"):
        subprocess.run(
            [sys.executable, "-c", f"import {order}; assert jax.config.jax_enable_x64"], check=True
        )


def test_the_quick_tier_touches_every_folder(root):
    touched = {line.split("/")[1] for line in (root / "tests/quick.txt").read_text().splitlines()}
    tested = {path.parent.name for path in root.glob("tests/*/test_*.py")}
    assert touched >= tested
