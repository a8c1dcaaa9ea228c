"""What the two families of distances have in common."""

from dataclasses import dataclass

from jaxeco.core.about import About
from jaxeco.core.family import Family, Traits
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import SurveysRegion
from jaxeco.data.summaries import unit_name
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.families.distance import plots

_STEEP = 1e3  # a shape at which the hazard rate is a step


@dataclass(frozen=True)
class DistanceFamily(Family[DistanceRecords], SurveysRegion[DistanceRecords]):
    traits = Traits(starts=5)

    def is_step(self, extras: Arrays) -> bool:
        return float(extras.get("shape", 0)) > _STEEP

    def _in_units(self, about: About, data: DistanceRecords, what: str = "") -> About:
        """With the words for predictions, in which density is of `what`, and the plots."""
        area, unit = unit_name(data.area_unit), data.distance_unit
        quantities = {
            "density": f"density ({what}per {area})",
            "detection": f"detection probability within {data.truncation:g} {unit}",
            "effective_area": f"effective area ({area})",
            "scale": f"detection scale ({unit})",
        }
        effort = data.effort_column if data.kind == "line" else None
        return about._replace(
            parts={"detection": "detection scale"},
            quantities=quantities,
            covariates={effort: f"{effort} ({data.effort_unit})"} if effort else {},
            plots=plots.PLOTS,
        )
