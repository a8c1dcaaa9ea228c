"""Warnings have codes, by which programs and users select them."""

import pickle
import re
import warnings
from typing import get_args

import numpy as np
import pytest

import jaxeco as je
from jaxeco.errors import Code
from jaxeco.storage import archive
from tests.processes import ROOT


def clumped():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(1, 8, (120, 1)) * [0.5, 0.25, 0.125, 0.06])
    return je.removal(je.Survey(counts))


def test_a_warning_has_its_code_and_keeps_it_through_a_pickle():
    with pytest.warns(je.FitWarning) as said:
        fit = clumped().mle()
    (warning,) = said
    assert warning.category is je.FitWarning and fit.warnings == [str(warning.message)]
    assert pickle.loads(pickle.dumps(warning.message)).code == "overdispersion"


def test_one_kind_can_be_silenced_and_the_fit_still_keeps_it():
    with je.FitWarning.silenced("overdispersion"):
        assert clumped().mle().warnings[0].startswith("Overdispersion")
    with pytest.warns(je.FitWarning, match="Overdispersion"), je.FitWarning.silenced("mixing"):
        clumped().mle()
    with pytest.raises(je.DataError, match="Did you mean 'overdispersion'"):
        je.FitWarning.silenced("overdispersed").__enter__()


@pytest.mark.parametrize("version", [2, 3])
def test_inflating_a_saved_fit_answers_its_warning(version, tmp_path, monkeypatch):
    with warnings.catch_warnings(action="ignore", category=je.FitWarning):
        clumped().mle().save(path := tmp_path / "fit.nc")
    if version == 2:
        content = archive.read(path, "fit")[1]
        content["warnings"] = [each["message"] for each in content["warnings"]] + ["Another."]
        with monkeypatch.context() as patch:
            patch.setattr(archive, "FORMAT", 2)
            archive.write(path, "fit", content)
    fit = je.load(path)
    assert sum("Overdispersion" in each for each in fit.inflated(1.1).warnings) == 1
    assert fit.inflated(20).warnings == ["Another."] * (version == 2)


def test_the_manual_explains_each_code_and_the_source_gives_each():
    page = (ROOT / "docs/warnings.md").read_text("utf-8")
    assert sorted(re.findall(r"(?m)^\| `(\w+)` ", page)) == sorted(get_args(Code))
    sources = (each for each in (ROOT / "jaxeco").rglob("*.py") if each.name != "errors.py")
    text = "".join(each.read_text("utf-8") for each in sources)
    assert [code for code in get_args(Code) if f'"{code}"' not in text] == []
