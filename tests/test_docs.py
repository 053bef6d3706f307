"""The manual's code runs and gives the answers that it claims, and its links and its site are whole."""

import inspect
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, special

import pdmp
from docs import pages
from docs._site import reference
from docs.pages import PAGES, ROOT

QUICK = {"README", "getting-started", "other-languages", "introduction", "models"}
TUTORIAL = ROOT / "docs" / "extending.md"  # tests/testing/test_tutorial.py runs it


def check_introduction(names):
    path = names["path"]
    assert path.cov()[0, 0] == pytest.approx(1.0, abs=0.1)
    assert path.positions[:, 0].var() > 1.3


def check_hierarchical(names):
    ranking = names["ranking"]
    assert list(ranking.index) == ["a slope for each", "one slope"]
    assert abs(ranking["elpd_diff"].iloc[1]) > 3 * ranking["dse"].iloc[1]
    for fit in names["fits"].values():
        assert names["az"].loo(fit, pointwise=True).pareto_k.max() < 0.7  # above it, LOO is unreliable
    frame = names["frame"]
    low = names["low"][frame.person, frame.nights]
    high = names["high"][frame.person, frame.nights]
    assert 0.85 < frame.reaction.between(low, high).mean() < 0.99


def assert_centred_on_the_mode(result, potential):
    """With many rows and few parameters, a posterior mean is within a fraction of an sd of the mode."""
    summary = result.summary()
    mode = optimize.minimize(potential, summary["mean"], method="Nelder-Mead").x
    assert (abs(summary["mean"] - mode) < 0.3 * summary["sd"]).all()


def check_survival(names):
    patients = names["patients"]

    def potential(x):
        scale = np.exp(x[1] + x[2] * patients.decades + x[3] * patients.node4)
        weibull = names["stats"].weibull_min(x[0], scale=scale)
        return -np.where(patients.status, weibull.logpdf(patients.years), weibull.logsf(patients.years)).sum()

    assert len(patients) == 929
    assert_centred_on_the_mode(names["result"], potential)


def check_flights(names):
    by_hour = names["late"].groupby(names["flights"].hour).agg(["sum", "size"])

    def potential(beta):
        chance = special.expit(names["cubic"](by_hour.index) @ beta)
        return -(
            by_hour["sum"] * np.log(chance) + (by_hour["size"] - by_hour["sum"]) * np.log1p(-chance)
        ).sum()

    assert names["result"].sampler == "SubsampledZigZag"
    assert_centred_on_the_mode(names["result"], potential)


def check_change_point(names):
    years = np.arange(1887, 1897)
    exact = np.interp(years, names["grid"], np.cumsum(names["exact"]) / names["exact"].sum())
    is_before = (names["result"].draws["change"][..., None] < years).astype(float)
    allowed = 4 * pdmp.diagnostics.mcse_mean(is_before) + 0.002  # for the grid
    assert (abs(is_before.mean(axis=(0, 1)) - exact) < allowed).all()


def check_new_sampler(names):
    assert names["report"].engine == "compiled"
    assert "does not leave these targets invariant" in names["verdict"]
    efficiency = names["comparison"].table["ess_per_gradient"].reshape(3, 3)  # by target and by sampler
    assert (efficiency[:, 2] < efficiency[:, 0]).all()


def check_comparing(names):
    exponents = names["sweep"].exponents
    assert exponents["gradient_exponent"] == pytest.approx([1, 1.5, 0.25], abs=0.2)
    assert list(exponents["note"]) == [""] * 3
    assert {(run.engine, run.error, run.flaw) for run in names["comparison"].runs} == {("compiled", None, "")}


CLAIMS = {
    "comparing": check_comparing,
    "introduction": check_introduction,
    "hierarchical": check_hierarchical,
    "survival": check_survival,
    "flights": check_flights,
    "change-point": check_change_point,
    "new-sampler": check_new_sampler,
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem in QUICK else pytest.mark.slow)
        for page in PAGES
        if pages.has_code(page) and page != TUTORIAL
    ],
)
def test_the_code_of_a_page_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, text = pages.run(page)
    for name, value in names.items():
        if isinstance(value, pdmp.Result):
            assert (value.engine, value.complete, value.warnings) == ("compiled", True, ())
        if name.startswith("test_"):
            value()
    assert "```text\n```" not in text + page.read_text()
    saved = {picture.name for picture in tmp_path.glob("*.png")}
    assert saved <= set(re.findall(r"images/(.*?\.png)", text))
    if page.stem in CLAIMS:
        CLAIMS[page.stem](names)


def test_every_checked_page_exists():
    assert QUICK | CLAIMS.keys() <= {page.stem for page in PAGES}


def test_only_the_output_under_a_block_is_renewed(tmp_path):
    page = tmp_path / "page.md"
    template = (
        "```python\nx = 6\n```\n\n```python\nprint(7 * x)\n```\n\n```text\n{}\n```\n\nOr:\n\n```text\n0\n```"
    )
    page.write_text(template.format("stale"))
    assert pages.run(page).text == template.format(42)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_pages_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        destination = page.parent / file if file else page
        assert destination.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", destination.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_picture_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    assert [file.name for file in (ROOT / "docs" / "images").iterdir() if file.name not in text] == []


def test_a_new_public_name_joins_the_reference(monkeypatch):
    monkeypatch.setattr(pdmp, "__all__", [*pdmp.__all__, "NewBound", "new_function"])
    monkeypatch.setattr(
        pdmp, "NewBound", type("NewBound", (), {"__module__": "pdmp.bounds.new"}), raising=False
    )
    monkeypatch.setattr(pdmp, "new_function", lambda: None, raising=False)
    found = reference.pages()
    assert "NewBound" in found["Bounds"][1]
    assert "new_function" in found["Other names"][1]


def build_site(source, site):
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs"]
    return subprocess.run(
        [sys.executable, "-m", "sphinx", *options, source, site], capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_site_has_every_public_name_and_needs_no_network(tmp_path):
    build = build_site(ROOT / "docs", tmp_path)
    assert build.returncode == 0, build.stderr
    html = "".join(file.read_text() for file in tmp_path.rglob("*.html"))
    for module in (pdmp, pdmp.testing, pdmp.diagnostics, pdmp.gallery):
        anchors = [f'{module.__name__}.{name}"' for name in module.__all__]
        assert [
            name for name in anchors if f'id="{name}' not in html and f'id="module-{name}' not in html
        ] == []
    assert all(tag in html for tag in ("<math", "<caption", "<figcaption"))
    assert not re.search(r"<(script|link|img)[^>]*\"https?:", html)
    assert "Thinning" in (tmp_path / "searchindex.js").read_text()


@pytest.mark.slow
def test_a_bad_formula_or_link_fails_the_site(tmp_path):
    page = "# Title\n\n$\\lamda$, [lost](lost.md)\n\n```{toctree}\nreference/index\n```\n"
    (tmp_path / "index.md").write_text(page)
    build = build_site(tmp_path, tmp_path / "site")
    assert build.returncode != 0
    assert "unknown command, \\lamda" in build.stderr
    assert "lost.md" in build.stderr


def public_callables():
    for module in (pdmp, pdmp.testing, pdmp.diagnostics, pdmp.gallery):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception)):
                yield value


@pytest.mark.parametrize("value", list(public_callables()), ids=lambda value: value.__name__)
def test_help_names_every_argument(value):
    names = inspect.signature(value).parameters
    assert [name for name in names if not re.search(rf"\b{name}\b", value.__doc__)] == []


@pytest.mark.parametrize("package", [pdmp.dynamics, pdmp.rates, pdmp.bounds, pdmp.events])
def test_each_interface_exports_its_classes(package):
    values = {name: getattr(pdmp, name) for name in pdmp.__all__}
    own = {n for n, value in values.items() if getattr(value, "__module__", "").startswith(package.__name__)}
    assert own == set(package.__all__)
    assert all(getattr(package, name) is values[name] for name in own)
