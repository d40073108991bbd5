"""For the report's methods section: each method's stopping rule, and the papers that it comes from."""

from bayescal.results.view import ResultView
from bayescal.results.wording import counted

_WEIGHTS = "until the effective sample size of its importance weights reached {ess:,}, with no run dominating"
_CHAINS = "until the rank R-hat was at most 1.01, and the bulk and tail effective sample sizes reached {ess:,}"
_DESIGN = "once through a design of fixed size"
_OPTIMUM = (
    "until a Newton step gained nothing or, for a noisy simulator, until the estimate's Monte Carlo error was small "
    "beside its standard error"
)
_LIVES = "until the Monte Carlo error from the simulated lives was small beside the uncertainty of the estimates"
_RULES = {
    "amis": f"{_WEIGHTS} and no further mode found",
    **dict.fromkeys(("imis", "sir"), _WEIGHTS),
    **dict.fromkeys(("mh", "emcee"), _CHAINS),
    "emulator": "until the emulator predicted the log-likelihoods of runs that it had not seen within its tolerance",
    **dict.fromkeys(("lhs", "grid"), _DESIGN),
    **dict.fromkeys(("reweighting", "score-function", "robbins-monro"), _LIVES),
    **dict.fromkeys(("nelder-mead", "bfgs", "annealing", "genetic", "bootstrap"), _OPTIMUM),
    **dict.fromkeys(("rsm", "stepit", "kiefer-wolfowitz", "spsa"), _OPTIMUM),
}
_REGRESSION = "until the Monte Carlo error that the noise leaves in each posterior mean was small beside its sd"
_CLASSIC_IMIS = "until 63% of the resampled draws were expected to be distinct"

_RUBINSTEIN = "Rubinstein and Shapiro (1993). Discrete Event Systems. Wiley."
_PAPERS = {
    "amis": "Cornuet, Marin, Mira and Robert (2012). Adaptive multiple importance sampling. Scandinavian Journal of "
    "Statistics.",
    "imis": "Raftery and Bao (2010). Estimating and projecting trends in HIV/AIDS generalized epidemics using "
    "incremental mixture importance sampling. Biometrics.",
    "sir": "Rubin (1987). Comment on “The calculation of posterior distributions by data augmentation”. Journal of "
    "the American Statistical Association.",
    "mh": "Haario, Saksman and Tamminen (2001). An adaptive Metropolis algorithm. Bernoulli.",
    "emcee": "Foreman-Mackey, Hogg, Lang and Goodman (2013). emcee: the MCMC hammer. Publications of the Astronomical "
    "Society of the Pacific.",
    "emulator": "Higdon, Gattiker, Williams and Rightley (2008). Computer model calibration using high-dimensional "
    "output. Journal of the American Statistical Association.",
    "reweighting": _RUBINSTEIN,
    "score-function": _RUBINSTEIN,
    "robbins-monro": "Robbins and Monro (1951). A stochastic approximation method. Annals of Mathematical Statistics.",
    "lhs": "McKay, Beckman and Conover (1979). A comparison of three methods for selecting values of input variables "
    "in the analysis of output from a computer code. Technometrics.",
    "nelder-mead": "Nelder and Mead (1965). A simplex method for function minimization. The Computer Journal.",
    "bfgs": "Fletcher (1970). A new approach to variable metric algorithms. The Computer Journal.",
    "annealing": "Xiang, Sun, Fan and Gong (1997). Generalized simulated annealing algorithm and its application to "
    "the Thomson model. Physics Letters A.",
    "genetic": "Storn and Price (1997). Differential evolution: a simple and efficient heuristic for global "
    "optimization over continuous spaces. Journal of Global Optimization.",
    "bootstrap": "Efron and Tibshirani (1993). An Introduction to the Bootstrap. Chapman and Hall.",
    "rsm": "Box and Wilson (1951). On the experimental attainment of optimum conditions. Journal of the Royal "
    "Statistical Society B.",
    "stepit": "Chandler (1969). STEPIT: finds local minima of a smooth function of several parameters. Behavioral "
    "Science.",
    "kiefer-wolfowitz": "Kiefer and Wolfowitz (1952). Stochastic estimation of the maximum of a regression function. "
    "Annals of Mathematical Statistics.",
    "spsa": "Spall (1992). Multivariate stochastic approximation using a simultaneous perturbation gradient "
    "approximation. IEEE Transactions on Automatic Control.",
}
_PARETO = (
    "Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. Journal of Machine Learning "
    "Research."
)
_R_HAT = (
    "Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and localization: an "
    "improved R-hat for assessing convergence of MCMC. Bayesian Analysis."
)
_WILD_BOOTSTRAP = (
    "Wu (1986). Jackknife, bootstrap and other resampling methods in regression analysis. Annals of Statistics."
)
_SYNTHETIC = "Wood (2010). Statistical inference for noisy nonlinear ecological dynamic systems. Nature."
_POWER_SCALING = (
    "Kallioinen, Paananen, Bürkner and Vehtari (2024). Detecting and diagnosing prior and likelihood sensitivity with "
    "power-scaling. Statistics and Computing."
)
_DIAGNOSTICS = {**dict.fromkeys(("amis", "imis", "sir"), _PARETO), **dict.fromkeys(("mh", "emcee"), _R_HAT)}


def averages_noise(view: ResultView) -> bool:
    """Whether the draws are from a regression of noisy runs, and so have no weights."""
    return view.attrs.get("noise_method") in ("averaged", "synthetic")


def stopping_rule(view: ResultView) -> str:
    """Empty for a method of the user's own."""
    settings = view.settings
    rule = _CLASSIC_IMIS if settings["options"].get("classic") else _RULES.get(view.method)
    rule = _REGRESSION if averages_noise(view) else rule
    if rule is None:
        return ""
    cap = f", or for at most {counted(settings['max_runs'], 'run')}" if settings["max_runs"] else ""
    cut_short = " The cap on runs ended it first." * view.warns("max-runs")
    return f"Its stopping rule was to run {rule.format(ess=settings['ess'])}{cap * (rule != _DESIGN)}.{cut_short}"


def papers(view: ResultView, with_sensitivity: bool) -> list[str]:
    found = [
        _PAPERS.get(view.method),
        _PAPERS["bootstrap"] if view.draws_are == "bootstrap" else None,
        _WILD_BOOTSTRAP if averages_noise(view) else _DIAGNOSTICS.get(view.method),
        _SYNTHETIC if view.attrs.get("noise_method") == "synthetic" else None,
        _POWER_SCALING if with_sensitivity else None,
    ]
    return list(dict.fromkeys(filter(None, found)))
