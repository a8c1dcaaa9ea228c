"""The harbour seals of Iliamna Lake, Alaska, counted from the air in 15 of the years 1984-2013.

The share of seals that is hauled out changes with the date and, a great deal, from flight to
flight. Counts alone can hardly tell many seals seldom seen from fewer seen often, so the level of
the trajectory rests on the prior for detection.
"""

import numpy as np
import pandas as pd
from numpyro.distributions import Normal

import jaxeco as je

flights = je.read_table(je.datasets.path("seals"))
when = pd.to_datetime(flights["datetime"])
counts = pd.DataFrame(
    {
        "year": when.dt.year,
        "months": (when.dt.day_of_year - 227) / 30,  # from the moult, in the middle of August
        "seals": flights["adulttotal"],
    }
)
survey = je.Survey.from_long(counts, y="seals", season="year")
print(survey)

model = je.trend_nmixture(
    survey,
    detection="~ months + I(months^2) + (1|observation)",
    forecast=5,
    # An assumption: at the moult a typical flight finds between a quarter and three quarters.
    priors={"detection[Intercept]": Normal(0, 0.5)},
)
fit = model.sample(seed=1)
print(fit)
print(fit.latent().round())

paths = fit.draws["posterior"]["N"].squeeze("site")
change = (paths.sel(season=2013) / paths.sel(season=1984)).to_numpy()
low, middle, high = np.quantile(change, [0.025, 0.5, 0.975])
print(f"2013 against 1984: {middle:.2f} times as many seals ({low:.2f} to {high:.2f})")
print(fit.gof())

ax = fit.plot("trajectory")
ax.set(xlabel="year", ylabel="adult seals")
ax.figure.savefig("seal_trend.png", dpi=150)
