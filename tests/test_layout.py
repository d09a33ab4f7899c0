"""The package's layers and its public names."""

import ast
import subprocess
import sys

import jaxvol

# Each may import only from those before it.
LAYERS = [
    *("errors", "checks", "option_groups", "files", "runtime", "kernels", "transforms"),
    *(
        "models",
        "pricing",
        "swaps",
        "simulation",
        "papers",
        "optimize",
        "tables",
        "market",
        "calibration",
        "chain_pricer",
        "risk",
        "studies",
        "report",
        "fit",
        "calibrator",
        "batch",
        "service",
        "cli",
    ),
    "__main__",
]
# The semi-Monte Carlo check keeps the name under which it was released.
# Swaps and forward starts simulate what has no transform: a local vol, and the effect of cash dividends.
UPWARD = {
    ("pricing/semi_monte_carlo.py", "papers"),
    ("swaps/forward_start.py", "simulation"),
    ("swaps/strikes.py", "simulation"),
}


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
            is_below = LAYERS.index(other) <= LAYERS.index(layer)
            assert is_below or (relative.as_posix(), other) in UPWARD, f"{relative} imports {other}"
            assert layer != "optimize" or other == "optimize", "the optimisers know no finance"


def test_the_calibrator_has_no_import_circle(root):
    order = "options record parameters earlier request objective local refine search results local_vol checks"
    order = [*order.split(), "single", "update", "shared", "__init__"]
    for path in (folder := root / "jaxvol" / "calibration").rglob("*.py"):
        own = path.relative_to(folder).parts[0].removesuffix(".py")
        for name in (name for name in imported_names(path) if name[0] == "calibration"):
            assert order.index(name[1]) <= order.index(own), f"{path} imports {name[1]}"


def test_the_promised_names():
    promised = """
        InputError Model model_from_dict BlackScholes Heston Bates DoubleHeston HeChen RegimeHeChen NDH MRSNDH
        RegimeHeston FractionalDoubleHeston GarchDiffusion NonAffine price price_with_error greeks implied_vol
        variance_swap volatility_swap simulate_price simulate_swaps Chain read_chain ChainPricer calibrate Fit
        use_device read_days calibrate_many PiecewiseHeston RoughHeston Clocked WithEvents
        Curve model_vol model_vol_with_error
        forward_start_price
        simulate_paths asian_price barrier_price american_price
        compare_fits write_report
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
