"""The papers behind each way of fitting a model."""

from jaxeco.core.about import About

_NUTS = (
    "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path lengths "
    "in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15: 1593-1623."
)
_CHEES = (
    "Hoffman, M. D., Radul, A. and Sountsov, P. (2021). An adaptive-MCMC scheme for setting "
    "trajectory lengths in Hamiltonian Monte Carlo. Proceedings of Machine Learning Research "
    "130: 3907-3915."
)
_JUMPS = (
    "Green, P. J. (1995). Reversible jump Markov chain Monte Carlo computation and Bayesian model "
    "determination. Biometrika 82: 711-732."
)
_R_HAT = (
    "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence "
    "of MCMC. Bayesian Analysis 16: 667-718."
)

OF_METHODS: dict[str, tuple[str, ...]] = {
    "NUTS": (_NUTS, _R_HAT),
    "blockwise HMC": (_R_HAT,),
    "ChEES-HMC": (_CHEES, _R_HAT),
    "random-walk Metropolis": (_R_HAT,),
    "reversible jump": (_JUMPS, _R_HAT),
}


def references(about: About, method: str) -> list[str]:
    return [*about.papers, *OF_METHODS.get(method, ())]
