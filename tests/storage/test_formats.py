"""What earlier releases saved opens with the same numbers, whatever has changed inside."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.storage import archive
from tests.saved import samples

SAVED = Path(__file__).parents[1] / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")  # the runs are short
QUICK = ("crossed", "slopes", "ragged_crossed", "ragged_maximum", "ragged_sampled", "num")


def each_file(pattern, quick):
    """Those whose names start in one of the `quick` ways need little or no compiling."""
    return [
        pytest.param(
            path.with_suffix(""),
            id=f"{path.parent.name}/{path.stem}",
            marks=() if path.name.startswith(quick) else pytest.mark.slow,
        )
        for path in sorted(SAVED.glob(pattern))
    ]


def assert_same_tables(fit, path, rtol, but=()):
    expected = json.loads(Path(f"{path}.tables").read_text())
    found = samples.tables(fit, [name for name in expected if name not in but])
    assert found.keys() == expected.keys() - set(but)
    for name, table in found.items():
        values = table.pop("values"), expected[name].pop("values")
        assert table == expected[name], name
        np.testing.assert_allclose(*values, rtol=rtol, atol=rtol * 1e-3, err_msg=name)


@pytest.mark.parametrize("path", each_file("*/*.nc.tables", QUICK))
def test_a_saved_fit_gives_the_tables_that_it_gave(path):
    fit = je.load(path)
    # Format 1's release took latent states at the effects' modes, which was wrong.
    mended = path.parent.name == "format1" and isinstance(fit, je.MLFit) and fit._spec.effects
    # With a smooth, `latent` averages over normal draws along eigenvectors, whose signs in older
    # formats are those of the processor's LAPACK. Other signs are other draws.
    drawn = isinstance(fit, je.MLFit) and any(not x.effect.grouped for x in fit._spec.effects)
    assert_same_tables(fit, path, 1e-8, but=["latent"] if mended or drawn else [])
    if drawn and not mended:
        assert_same_tables(fit, path, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("path", each_file("*/*.checkpoint.tables", ()))
def test_a_checkpoint_gives_its_draws_and_goes_on(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    before = samples.run(path.stem, copy)
    # With random effects, the draws are measured from a mode that is found anew.
    assert_same_tables(before, path, 1e-4)
    with pytest.raises(je.DataError, match="other settings"):
        samples.run(path.stem, copy, seed=4)
    longer = samples.run(path.stem, copy, draws=25).draws["posterior"].to_dataset()
    assert longer.sizes["draw"] == 25
    for name, draws in before.draws["posterior"].items():
        if name in before._spec.parameters.groups:
            np.testing.assert_allclose(longer[name][:, :10], draws, rtol=1e-9)
            assert (longer[name][:, 10:].std("draw") > 0).any()


@pytest.mark.slow
def test_a_format_1_checkpoint_of_another_model_is_refused(tmp_path):
    copy = shutil.copy(SAVED / "format1" / "crossed.checkpoint", tmp_path)
    for formula in ("~ x + (1|g) + (1|h)", "~ x + (1|g)"):  # the first lacks only its prior
        with pytest.raises(je.DataError, match="other data or another model"):
            samples.counts(formula).sample(**samples.SHORT, checkpoint=copy)


@pytest.mark.parametrize("saved", sorted(SAVED.glob("*/*[!t].json")), ids=lambda each: each.stem)
def test_the_first_samples_still_open(saved):
    fit, expected = je.load(saved.with_suffix(".nc")), json.loads(saved.read_text())
    assert fit.coef.to_dict() == pytest.approx(expected["coef"])
    predicted = fit.predict(expected["part"]).head(3)
    np.testing.assert_allclose(predicted, expected["predicted"], rtol=1e-9)


def test_the_first_checkpoint_goes_on(tmp_path):
    saved = SAVED / "format1" / "occupancy.checkpoint"
    model = je.occupancy(je.load(saved.with_name("occupancy_selection.nc")).data, "~ x", "~ w")
    run = functools.partial(
        model.sample, chains=2, warmup=30, checkpoint=shutil.copy(saved, tmp_path)
    )
    expected = json.loads(Path(f"{saved}.json").read_text())
    assert run(draws=10).coef.to_dict() == pytest.approx(expected)
    assert run(draws=20).draws["posterior"].sizes["draw"] == 20


def test_there_are_files_of_each_format():
    folders = {each.parent.name for each in SAVED.glob("*/*.nc")}
    assert folders == {f"format{n + 1}" for n in range(archive.FORMAT)}


@pytest.mark.parametrize("kind", ["maximum", "sampled"])
def test_parameters_and_effects_are_found_by_name_in_any_order(kind, tmp_path):
    fit, path = je.load(SAVED / "format1" / f"crossed_{kind}.nc"), tmp_path / "fit.nc"
    fit.save(path)
    content = archive.read(path, "fit")[1]
    content["model"]["options"]["abundance"] = "~ x + (1|h) + (1|factor(g, ref=7))"
    content["parameters"] = [x.replace("[g]", "[factor(g, ref=7)]") for x in content["parameters"]]
    content["effects"][0]["term"] = "factor(g, ref=7)"
    archive.write(path, "fit", content)
    other = je.load(path)
    assert other.random_effects().index.get_level_values(1)[4:6].tolist() == ["4", "7"]
    pd.testing.assert_frame_equal(other.predict("abundance"), fit.predict("abundance"))

    content["effects"][1]["levels"] = pd.Index([*"01239"])
    archive.write(path, "fit", content)
    with pytest.raises(je.DataError, match="random effects are not those of its model"):
        je.load(path)


@pytest.mark.slow
def test_a_checkpoint_outlives_a_new_argument(tmp_path):
    model, path = samples.MODELS["crossed"](), tmp_path / "run.nc"
    first = model.sample(**samples.SHORT, checkpoint=path)
    model._spec.recipe.options["added_later"] = None
    assert model.sample(**samples.SHORT, checkpoint=path).draws.identical(first.draws)
