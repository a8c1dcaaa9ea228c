"""nimbleEcology's densities and simulators, with its names, argument order and conventions.

Each call is about one site or animal; `jax.vmap` makes it many. A suffix says which parameters are
scalars (s), vectors (v) or matrices (m). Categories, `start`, `end` and the indices in the formulas
count from 1, and NaN or None in `x` is missing. `lambda` is spelt `lambda_`, `len=0` takes the
length from the other arguments, and a simulator takes a JAX key in place of `n`.

Invalid concrete arguments raise `DataError`. Under `jit` or `vmap` an invalid `x` has density 0,
and an invalid parameter gives NaN, or -1 from a simulator.
"""

from jaxeco.nimble import _cjs, _nmixture, _nmixture_draws, _occupancy
from jaxeco.nimble._hmm import dDHMM, dDHMMo, dHMM, dHMMo, rDHMM, rDHMMo, rHMM, rHMMo  # noqa: F401

dOcc_s, dOcc_v = map(_occupancy.dOcc, ["s", "v"])
dDynOcc_sss, dDynOcc_ssv, dDynOcc_ssm = map(_occupancy.dDynOcc, ["sss", "ssv", "ssm"])
dDynOcc_svs, dDynOcc_svv, dDynOcc_svm = map(_occupancy.dDynOcc, ["svs", "svv", "svm"])
dDynOcc_vss, dDynOcc_vsv, dDynOcc_vsm = map(_occupancy.dDynOcc, ["vss", "vsv", "vsm"])
dDynOcc_vvs, dDynOcc_vvv, dDynOcc_vvm = map(_occupancy.dDynOcc, ["vvs", "vvv", "vvm"])
dCJS_ss, dCJS_sv, dCJS_vs, dCJS_vv = map(_cjs.dCJS, ["ss", "sv", "vs", "vv"])
dNmixture_s, dNmixture_v = map(_nmixture.dNmixture, ["s", "v"])
dNmixture_BNB_s, dNmixture_BNB_v = map(_nmixture.dNmixture_BNB, ["s", "v"])
dNmixture_BNB_oneObs = _nmixture.dNmixture_BNB_oneObs
dNmixture_BBP_s, dNmixture_BBP_v = map(_nmixture.dNmixture_BBP, ["s", "v"])
dNmixture_BBP_oneObs = _nmixture.dNmixture_BBP_oneObs
dNmixture_BBNB_s, dNmixture_BBNB_v = map(_nmixture.dNmixture_BBNB, ["s", "v"])
dNmixture_BBNB_oneObs = _nmixture.dNmixture_BBNB_oneObs

rOcc_s, rOcc_v = map(_occupancy.rOcc, ["s", "v"])
rDynOcc_sss, rDynOcc_ssv, rDynOcc_ssm = map(_occupancy.rDynOcc, ["sss", "ssv", "ssm"])
rDynOcc_svs, rDynOcc_svv, rDynOcc_svm = map(_occupancy.rDynOcc, ["svs", "svv", "svm"])
rDynOcc_vss, rDynOcc_vsv, rDynOcc_vsm = map(_occupancy.rDynOcc, ["vss", "vsv", "vsm"])
rDynOcc_vvs, rDynOcc_vvv, rDynOcc_vvm = map(_occupancy.rDynOcc, ["vvs", "vvv", "vvm"])
rCJS_ss, rCJS_sv, rCJS_vs, rCJS_vv = map(_cjs.rCJS, ["ss", "sv", "vs", "vv"])
rNmixture_s, rNmixture_v = map(_nmixture_draws.rNmixture, ["s", "v"])
rNmixture_BNB_s, rNmixture_BNB_v = map(_nmixture_draws.rNmixture_BNB, ["s", "v"])
rNmixture_BNB_oneObs = _nmixture_draws.rNmixture_BNB_oneObs
rNmixture_BBP_s, rNmixture_BBP_v = map(_nmixture_draws.rNmixture_BBP, ["s", "v"])
rNmixture_BBP_oneObs = _nmixture_draws.rNmixture_BBP_oneObs
rNmixture_BBNB_s, rNmixture_BBNB_v = map(_nmixture_draws.rNmixture_BBNB, ["s", "v"])
rNmixture_BBNB_oneObs = _nmixture_draws.rNmixture_BBNB_oneObs

__all__ = sorted(name for name in dir() if name[0] in "dr")
