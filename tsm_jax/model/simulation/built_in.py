"""The built-in scenarios. All are synthetic."""

from typing import Any


def _paper(covariates: bool, max_gap: float, mean_follow_up: float) -> dict[str, Any]:
    slopes = {"z1": 0.5, "z2": 0.5} if covariates else {}
    return {
        "onset": {"law": "lognormal", "beta": {"Intercept": 3.0, **slopes}, "sigma": 0.2},
        "progression": {"law": "lognormal", "beta": {"Intercept": 1.2, **slopes}, "sigma": 0.3},
        "covariates": {"z1": {"kind": "normal"}, "z2": {"kind": "bernoulli"}} if covariates else {},
        "visits": {"min_gap": 1, "max_gap": max_gap, "mean_follow_up": mean_follow_up},
    }


_HPV_TERMS = ("Intercept", "age_z", "hpv16", "hpv18", "hpv31")

BUILT_IN = {
    "p0-medium": _paper(False, 8, 40),
    "p2-medium": _paper(True, 8.7, 56),
    "p0-strong": _paper(False, 7, 20),
    "p2-strong": _paper(True, 6.5, 26.1),
    # Synthetic. The parameters are the paper's posterior medians for POBASCAM, whose records are not
    # public. The visits are invented, to resemble its table of follow-up times.
    "hpv": {
        "n": 1454,
        "onset": {
            "law": "lognormal",
            "beta": dict(zip(_HPV_TERMS, (7.94, 0.83, -3.04, -1.40, -1.37), strict=True)),
            "sigma": 4.96,
        },
        "progression": {
            "law": "loglogistic",
            "beta": dict(zip(_HPV_TERMS, (-0.02, -0.34, -2.12, -0.47, -0.33), strict=True)),
            "sigma": 2.71,
        },
        "covariates": {
            "age_z": {"kind": "normal"},
            "type": {"kind": "dummies", "shares": {"hpv16": 0.280, "hpv18": 0.091, "hpv31": 0.156}},
        },
        "visits": {"min_gap": 1.5, "max_gap": 6, "mean_follow_up": 12, "max_time": 14.3},
    },
    # The figures of these two are invented, to resemble such programmes.
    "colonoscopy": {
        "n": 3000,
        "onset": {"law": "weibull", "beta": {"Intercept": 3.0, "age_z": -0.3, "male": -0.3}, "sigma": 0.8},
        "progression": {"law": "lognormal", "beta": {"Intercept": 2.0, "age_z": -0.2}, "sigma": 0.8},
        "test_sensitivity": 0.8,
        "prevalent": {"beta": {"Intercept": -1.8, "age_z": 0.4, "male": 0.4}},
        "prevalent_state3": 0.1,
        "covariates": {"age_z": {"kind": "normal"}, "male": {"kind": "bernoulli"}},
        "visits": {"first": [0, 0], "min_gap": 2, "max_gap": 8, "mean_follow_up": 20, "max_time": 20},
    },
    "mammography": {
        "n": 10_000,
        "onset": {"law": "weibull", "beta": {"Intercept": 4.4, "dense": -0.2}, "sigma": 0.5},
        "progression": {"law": "exponential", "beta": {"Intercept": 1.1}},
        "test_sensitivity": {"beta": {"Intercept": 1.8, "dense": -1.0}},
        "indolent": 0.15,
        "symptomatic": True,
        "covariates": {"dense": {"kind": "bernoulli", "p": 0.4}},
        "visits": {
            "baseline_age": 30,
            "first": [20, 35],
            "min_gap": 1.5,
            "max_gap": 2.5,
            "mean_follow_up": 12,
            "max_time": 45,
            "decimals": 1,
        },
    },
}
