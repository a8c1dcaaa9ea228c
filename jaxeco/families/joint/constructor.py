"""`joint`: one model of several data sets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxeco.core.specification import Recipe, Specification
from jaxeco.errors import DataError, Finding
from jaxeco.families.joint.binding import Unbound, bind, checked_members
from jaxeco.families.joint.overlap import same_states
from jaxeco.families.joint.shares import Tie, read_shares
from jaxeco.families.shared.registry import CONSTRUCTORS
from jaxeco.model import Model
from jaxeco.runtime.meters import working


def findings_of(members: Mapping[str, Specification], ties: list[Tie]) -> tuple[Finding, ...]:
    """Those that the members have given already, and the joint model's own, which are given now."""
    overlaps = list(same_states(members, ties))
    for each in overlaps:
        each.warn()
    own = ((name, each) for name, spec in members.items() for each in spec.findings)
    return (*(x._replace(message=f"In {name}: {x.message}") for name, x in own), *overlaps)


def joint(
    members: Mapping[str, Model],
    share: str | Sequence[str | Sequence[str]] = (),
    *,
    priors: Mapping[str, Any] | None = None,
) -> Model:
    """One model of several independent data sets: log L = sum_m log L_m(shared, own_m).

    What is shared keeps its label, and learns its levels, scaling, knots and places on all the
    members' data. Every other label gains its member's name, as "neon.detection[day]". Of a fit,
    `fit[name]` is one member's view, which predicts, checks and plots as an ordinary fit.

    Args:
        members: Models of any families, by name.
        share: What is the same in all the members that have it: a part, as "occupancy"; a term or
            a label, as "occupancy[elev]" or "dispersion"; or a random effect, as
            "occupancy[gp(east, north)]". A tuple makes like things one, whatever their names, as
            `("atlas.occupancy", "counts.abundance")`. Offsets are never shared.
        priors: NumPyro distributions, by the joint model's parts or labels. They override the
            members' own, which otherwise stay.

    Examples:
        >>> import jaxeco as je
        >>> north = je.occupancy(je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]]))
        >>> south = je.occupancy(je.Survey([[1, 1, 1], [1, 0, 1], [0, 0, 0]]))
        >>> model = je.joint({"north": north, "south": south}, share=["occupancy"])
        >>> model.labels
        ['occupancy[Intercept]', 'north.detection[Intercept]', 'south.detection[Intercept]']
        >>> model.mle()["south"].predict("detection")["estimate"].round(2).iloc[0].item()
        0.83
    """
    specs = checked_members(members)
    if not specs:
        raise DataError('joint needs members, as {"atlas": one_model, "counts": another}.')
    with working("building the model"):
        ties = read_shares(share, specs)
        spec = bind({name: Unbound.of(each) for name, each in specs.items()}, ties, specs, priors)
        kept = share if isinstance(share, str | tuple | None) else list(share)
        options = {"members": specs, "share": kept, "priors": priors and dict(priors)}
        recipe = Recipe("joint", None, options)
        return Model(replace(spec, recipe=recipe, findings=findings_of(specs, ties)))


CONSTRUCTORS["joint"] = None, joint
