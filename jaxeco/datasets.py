"""Public example data, fetched once and checked against a hash.

The files belong to the people named by `credit`, and are not part of jaxeco.
"""

import hashlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.errors import DataError, choice
from jaxeco.io.tables.table import read_table
from jaxeco.io.writing import drafting

__all__ = ["credit", "names", "path"]


class _Conversion(NamedTuple):
    """How a published R file becomes a CSV file, and the `_table_hash` of the result."""

    file: str
    table: Callable[[Path], pd.DataFrame]
    sha256: str


class _Source(NamedTuple):
    file: str
    credit: str
    repository: str
    commit: str
    path: str
    sha256: str
    conversion: _Conversion | None = None

    @property
    def url(self) -> str:
        return f"https://raw.githubusercontent.com/{self.repository}/{self.commit}/{self.path}"


def _switzerland(file: Path) -> pd.DataFrame:
    return read_table(file).rename(columns={"x": "east", "y": "north"})


def _swiss_birds(file: Path) -> pd.DataFrame:
    """A row for each visit. The counts are an array of sites x visits x species."""
    import rdata

    survey = rdata.read_rda(file, default_encoding="latin1")["MHB2014"]
    names = {"siteID": "site", "coordx": "east", "coordy": "north"}
    sites = survey["sites"].rename(columns=names)[[*names.values(), "elev", "forest"]]
    table = pd.concat([sites] * 3, ignore_index=True)
    table.insert(1, "visit", table.index // len(sites) + 1)
    visits = {"date": survey["date"].data, "duration": survey["dur"].data}
    for k, species in enumerate(survey["species"]["latabb"]):
        visits[species] = survey["counts"].data[..., k]
    return table.join(pd.DataFrame({name: x.T.ravel().astype(float) for name, x in visits.items()}))


def _minke(file: Path) -> pd.DataFrame:
    return read_table(file, "ClusterExercise").drop(columns=["Cluster.strat", "Study.Area"])


def _carnivores(file: Path) -> pd.DataFrame:
    weeks = [
        read_table(file, f"MesoCarnivores${species}").add_prefix(f"{species}.")
        for species in ("bobcat", "coyote", "redfox")
    ]
    tables = [*weeks, read_table(file, "MesoCarnivores$sitecovs")]
    return pd.concat([each.reset_index(drop=True) for each in tables], axis=1)


def _hoopoes(file: Path) -> pd.DataFrame:
    import rdata

    study = rdata.read_rda(file, default_encoding="latin1")["hoopoe"]
    histories = ["".join(map(str, row)) for row in np.asarray(study["ch"], int)]
    table = pd.DataFrame({"ch": histories, "age": np.where(study["age"] == 1, "nestling", "adult")})
    return table.groupby(["age", "ch"]).size().reset_index(name="freq")[["ch", "age", "freq"]]


def _hubbard_brook(file: Path, of: str) -> pd.DataFrame:
    """The detections are an array of species x sites x years x visits."""
    import rdata

    study = rdata.read_rda(file, default_encoding="latin1")["hbefTrends"]
    y, (east, north) = study["y"], np.asarray(study["coords"]).round(1).T
    sites, elevation = np.arange(len(east)) + 1, study["occ.covs"]["elev"].round(2)
    if of == "sites":
        return pd.DataFrame({"site": sites, "east": east, "north": north, "elevation": elevation})
    axes = {"site": sites, "year": y["dim_2"].data.astype(int), "visit": [1, 2, 3]}
    columns = {**study["det.covs"], **dict(zip(y["dim_0"].data, y.data, strict=True))}
    index = pd.MultiIndex.from_product(axes.values(), names=[*axes])
    table = pd.DataFrame(
        {str(name): np.ravel(x) for name, x in columns.items()}, index, dtype=float
    )
    return table.dropna(subset=y["dim_0"].data[0]).reset_index()


_HUBBARD_BROOK = _Source(
    "hbefTrends.rda",
    "Twelve birds at 373 points in Hubbard Brook forest, 2010-2018. Rodenhouse and Sillett 2019",
    "cran/spOccupancy",
    "77c83a1c97a8164e942a28eda47419e219972988",
    "data/hbefTrends.rda",
    "a307fa13e5c6657416391f0de3c436342f70bd7ae2d2c5bb0430bd77bca69f32",
)
_SOURCES = {
    "bobwhite": _Source(
        "covey.csv",
        "Bobwhite coveys on point transects. CP33 monitoring program, Mississippi State "
        "University; Oedekoven et al. 2013",
        "distanceexamples/book-bobwhite",
        "a18097381367bcd978f6a13519321f695a9d549c",
        "data/covey.csv",
        "7e75de9ba0ee78358730984fccbbfee1a8717cf73a8a0a41ad277b65a84419bb",
    ),
    "dipper": _Source(
        "dipper.inp",
        "European dippers, males and females. Marzolin; Lebreton et al. 1992",
        "jlaake/RMark",
        "63fb155cec97fe6eaaf9bcd15ba5af07895c84ae",
        "RMark/inst/extdata/dipper.inp",
        "3de419ffd3a0e1198ab32179a549c49a875abee7ff35a507fe609bdfc5d7a927",
    ),
    "geese": _Source(
        "geese.inp",
        "Canada geese in three regions. Hestbeck et al. 1991",
        "oliviergimenez/R2ucare",
        "5959e76258688eaeaad401363068fccb023a73a5",
        "inst/extdata/geese.inp",
        "3fdd13d0303baa8bc11e0e5a02bc12a37c93ce8aae01c276e4e39d80cd08f930",
    ),
    "butterflies": _Source(
        "butterflies.csv",
        "Butterflies by species and site, 18 visits. Dorazio, Royle, Soderstrom and Glimskar 2006",
        "stan-dev/example-models",
        "2847a61097354785ceda9fba40c7f761d6664491",
        "knitr/dorazio-royle-occupancy/data/butterflyData.txt",
        "26e048cbda5b3355cd18f6e26f38e2368aaf0bf435c155e86bb9d3fe28f3d3e0",
    ),
    "breeding_birds": _Source(
        "breeding_birds.csv",
        "Breeding birds by species and site, 11 visits. Dorazio, Royle, Soderstrom and Glimskar "
        "2006",
        "stan-dev/example-models",
        "2847a61097354785ceda9fba40c7f761d6664491",
        "knitr/dorazio-royle-occupancy/data/breedingBirdData.txt",
        "efea9573978c3828d57497d7b76dbca648740acd5c696b42872ae8a4a96bd7a4",
    ),
    "weta": _Source(
        "weta.pao",
        "Weta detections. MacKenzie et al. 2006, by way of C. Schwarz's course notes",
        "cschwarz-stat-sfu-ca/Stat-Occupancy-CourseNotes",
        "55a5f184faba3e70708600a74de91cc4f33ba694",
        "OccupancySampleData/SingleSpeciesSingleSeason/Weta/Presence/weta.pao",
        "3f5654fe34eae4df36f1f3b61d2d45aad6525bad96a6d8ee6a58ae11890bd85e",
    ),
    "spotted_owls": _Source(
        "nso.pao",
        "Northern spotted owls, 5 seasons of 8 visits. MacKenzie et al. 2006, by way of C. "
        "Schwarz's course notes",
        "cschwarz-stat-sfu-ca/Stat-Occupancy-CourseNotes",
        "55a5f184faba3e70708600a74de91cc4f33ba694",
        "OccupancySampleData/SingleSpeciesMultiSeason/NSO/Presence/nso.pao",
        "9c1b6aef1957f94d5e042b1e6b3ed599a01bdb539bc06824b93be1b2cfa6a0f4",
    ),
    "seals": _Source(
        "iliamna_totalcounts.csv",
        "Aerial counts of Iliamna Lake's seals, 1984-2013. NOAA NMML and partners",
        "NMML/PvIliamna",
        "cf05768c1444624e34c6ff8909fdb517191dba88",
        "data-open/iliamna_totalcounts.csv",
        "8c57fa07d03f7f40e78a5d30edc21cef71aad28ae23bf25ca7f5bdae98673b75",
    ),
    "frogs": _Source(
        "frog2001pcru.csv",
        "Frog call index, 0 to 3. North American Amphibian Monitoring Program",
        "ecoverseR/unmarked",
        "f9c4f637bd411e2d3000be017916ea43e4399f29",
        "inst/csv/frog2001pcru.csv",
        "39c2a846a4bc137cf74a4245c0c031fa1bbfd814b7743c5d6a63713bec3636de",
    ),
    "crossbills": _Source(
        "crossbill.rda",
        "Crossbills in 267 Swiss squares, 1999-2007. Swiss Ornithological Institute; Schmid, "
        "Zbinden and Keller 2004",
        "ecoverseR/unmarked",
        "f9c4f637bd411e2d3000be017916ea43e4399f29",
        "data/crossbill.rda",
        "71030952382d362db5556fba01390c5d2f5354df091f87158e319a04c2022bd2",
        _Conversion(
            "crossbill.csv",
            read_table,
            "955e67ad5a065bb493cf9b64a85e305fcb3a79a9aadc09aec43206281f2ce485",
        ),
    ),
    "swiss_birds": _Source(
        "MHB2014.rda",
        "Counts of 158 birds in 267 Swiss squares, 2014. Swiss Ornithological Institute; Kery and "
        "Royle 2016",
        "mikemeredith/AHMbook",
        "bfece3fe0d41192798a3552234a18e75537dce82",
        "data/MHB2014.rda",
        "8c9cc271e1e832aaae015fa9015a4734709befb930fca94102b0efce6bc66361",
        _Conversion(
            "swiss_birds.csv",
            _swiss_birds,
            "a12f72001e661bfae8344cf09a4333c901c5a56671ea98e9fb10212cd5a46af6",
        ),
    ),
    "switzerland": _Source(
        "Switzerland.RData",
        "Elevation, forest and water in Switzerland's 1 km squares. Swiss Federal Statistical "
        "Office, whose written permission is needed for any but non-profit use",
        "ecoverseR/unmarked",
        "f9c4f637bd411e2d3000be017916ea43e4399f29",
        "data/Switzerland.RData",
        "f0ae452e8cddee042d9efdc2c4bd2ca80e30818ba194511902186001ef68a9cf",
        _Conversion(
            "switzerland.csv",
            _switzerland,
            "ac23e5c4114f7cb29ea8cf1db6c05ea8d8e5692b3dca4504ae04ebccde014c9a",
        ),
    ),
    "carnivores": _Source(
        "MesoCarnivores.rda",
        "Bobcat, coyote and red fox at 1,437 cameras, 3 weeks. R. Kays and A. Parsons, North "
        "Carolina State University and Museum of Natural Sciences; Rota et al. 2016",
        "ecoverseR/unmarked",
        "f9c4f637bd411e2d3000be017916ea43e4399f29",
        "data/MesoCarnivores.rda",
        "ce81709bfe0c6a0f86b45b99bfac7a584a1e6494ab491b41d25a413b8d47a87b",
        _Conversion(
            "carnivores.csv",
            _carnivores,
            "9377386b889e3bfa20805c46155c13bfcccbbd586e881e6120f03d405f8a3cf7",
        ),
    ),
    "minke": _Source(
        "ClusterExercise.RData",
        "Minke whales on line transects, simulated by D. Borchers from models of the International "
        "Whaling Commission's 1992/93 Antarctic survey; Branch and Butterworth 2001",
        "DistanceDevelopment/Distance",
        "f161b2346995481e4386d476387ff8c8e1367fbe",
        "data/ClusterExercise.RData",
        "ba302a20cb46c638934c11202508c7ba2f6ac48eff790ca93e2d033780d040f3",
        _Conversion(
            "minke.csv", _minke, "76de846d6358213cf35a9f97f504b9557d70dad6b0b12f1913abe781b572a920"
        ),
    ),
    "hoopoes": _Source(
        "hoopoe.rda",
        "Female hoopoes in the Valais, 2002-2017. Swiss Ornithological Institute and University of "
        "Bern; Schaub and Kery 2022",
        "mikemeredith/IPMbook",
        "fa7326032f1dbbb4409c716c8aa5d7e50958a8c4",
        "data/hoopoe.rda",
        "5793402da332b309a12b7c6c47d123fb81ca734f37cb4c3ef1393230d530ba8e",
        _Conversion(
            "hoopoe.csv",
            _hoopoes,
            "91d328544f5c68e7afdca636e5143d9d334a2105c71db8dc46382bec19e099e3",
        ),
    ),
    "hubbard_brook": _HUBBARD_BROOK._replace(
        conversion=_Conversion(
            "hubbard_brook_years.csv",
            partial(_hubbard_brook, of="visits"),
            "1bb2dfb94d4ce04489be49cf63403026413d779ad79d1b56f4a2f6c9d1283d5a",
        )
    ),
    "hubbard_brook_sites": _HUBBARD_BROOK._replace(
        conversion=_Conversion(
            "hubbard_brook_years_sites.csv",
            partial(_hubbard_brook, of="sites"),
            "0bff750f788057943e0e6be84c4a1610415b4b279cc934895739f4b6f96cafc3",
        )
    ),
}


def names() -> list[str]:
    """The names of the example data sets.

    Examples:
        >>> "dipper" in names()
        True
    """
    return list(_SOURCES)


def credit(name: str) -> str:
    """What a data set is, who collected or published it, and where this copy comes from.

    Examples:
        >>> credit("geese").split(". From")[0]
        'Canada geese in three regions. Hestbeck et al. 1991'
    """
    source = _SOURCES[choice("name", name, _SOURCES)]
    return f"{source.credit}. From github.com/{source.repository}."


def path(name: str, *, download: bool = True) -> Path:
    """The path of an example file, for a reader or a data class.

    The folder that the environment variable `JAXECO_DATA` names is tried first, then the user's
    cache. Failing both, the file is downloaded to the cache from a fixed commit on GitHub.
    Wherever it is found, it must match its SHA-256 hash.

    Data that were published as an R file are given as a CSV file, which is made in the cache. The
    folder may hold either. The hash of such a CSV file is that of its table, however it is written.

    Args:
        name: One of `names()`.
        download: Whether the network may be used.

    Raises:
        DataError: If the file cannot be had, or is not the published one.

    Examples:
        >>> import jaxeco as je
        >>> dippers = je.read_mark(path("dipper"), groups={"sex": ["M", "F"]})  # doctest: +SKIP
    """
    source = _SOURCES[choice("name", name, _SOURCES)]
    conversion = source.conversion
    if conversion is None:
        return _published(name, source, download)
    if local := _local(conversion.file):
        if _table_hash(local) != conversion.sha256:
            raise DataError(
                f"{local} is not the published table: its hash differs. Remove it, and the table "
                f"will be made from {source.url}; or pass your own copy straight to a reader."
            )
        return local
    cached = _cached(conversion.file)
    if _table_hash(cached) != conversion.sha256:
        table = conversion.table(_published(name, source, download))
        cached.parent.mkdir(parents=True, exist_ok=True)
        with drafting(cached) as draft:
            table.to_csv(draft, index=False)
            if _table_hash(draft) != conversion.sha256:
                raise DataError(
                    f"The data set {name!r} did not convert to the expected table. Read "
                    f"{source.url} with read_table instead."
                )
    return cached


def _local(file: str) -> Path | None:
    folder = os.environ.get("JAXECO_DATA")
    return local if folder and (local := Path(folder).expanduser() / file).is_file() else None


def _cached(file: str) -> Path:
    import pooch

    return Path(pooch.os_cache("jaxeco"), "datasets", file)


def _table_hash(file: Path) -> str | None:
    """Of a CSV file's names and values, to 12 digits. None if it is absent or is no table."""
    try:
        table = pd.read_csv(file)
    except (OSError, ValueError):
        return None
    text = table.to_csv(index=False, float_format="%.12g", lineterminator="\n")
    return hashlib.sha256(text.encode()).hexdigest()


def _published(name: str, source: _Source, download: bool) -> Path:
    """The file as its repository holds it."""
    import pooch

    if local := _local(source.file):
        if pooch.file_hash(local) != source.sha256:
            raise DataError(
                f"{local} is not the published file: its hash differs. Replace it with "
                f"{source.url}, or pass your own copy straight to a reader."
            )
        return local
    cached = _cached(source.file)
    if cached.is_file() and pooch.file_hash(cached) == source.sha256:
        return cached
    cure = f"Save {source.url} as {source.file} in a folder, and set JAXECO_DATA to that folder."
    if not download:
        raise DataError(f"The data set {name!r} is not on this computer. {cure}")
    try:
        return Path(pooch.retrieve(source.url, source.sha256, source.file, cached.parent))
    except (OSError, ValueError) as error:
        raise DataError(f"The data set {name!r} could not be fetched ({error}). {cure}") from None
