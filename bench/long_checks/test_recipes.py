"""Each recipe of the manual runs, with few frames, and has its figure."""

import re
from dataclasses import replace

import pytest
import recipes

from otfs_fast.study import sweep as study

Image = pytest.importorskip("PIL.Image")
RECIPES = recipes.recipes()


@pytest.mark.filterwarnings(
    "ignore:.*(effective sample size|estimate is useless|taps alias|hardly reach)"
)
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_draws_its_figure(name, tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    earlier = pyplot.figure().add_subplot(yscale="log")  # a user may have a figure open
    full = study.Stop
    monkeypatch.setattr(study, "Stop", lambda **rules: replace(full(**rules), frames=1))
    monkeypatch.chdir(tmp_path)
    kind, text = RECIPES[name]
    # The search over the MCS gets one SNR and one speed.
    text = text.replace("SNRS = range(2, 27, 6)", "SNRS = [-6]")
    text = text.replace("[0, 0.25, 0.5, 1, 2, 4]", "[0.25]")  # and the beamformer one age
    text = text.replace("(0, 3, 6, 9, 13, 16, 19, 22)", "(3,)")  # and the rate region one pair
    text = re.sub(r"^(FRAMES, .*? = )\d+", r"\g<1>1", text, flags=re.M)
    recipes.cook(kind, text.replace(', (500, "2+5+8+11")', ""))
    pyplot.close(earlier.figure)
    assert not earlier.has_data()
    with Image.open(f"{name}.png") as drawn, Image.open(recipes.FIGURES / f"{name}.png") as kept:
        assert drawn.size == kept.size
        assert len(drawn.getcolors(2**24)) > 100
    assert f"(figures/recipes/{name}.png)" in recipes.text_of_recipes()
