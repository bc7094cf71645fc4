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

# The figures of these three are invented too, to resemble such programmes.
GRAPHS: dict[str, dict[str, Any]] = {
    "bowel": {
        "n": 8000,
        "transitions": {
            "healthy -> adenoma": {
                "law": "piecewise",
                "breaks": [15, 25],
                "steps": [0.5, 0.2],
                "beta": {"Intercept": -4.5, "male": 0.4},
            },
            "adenoma -> preclinical": {"law": "weibull", "beta": {"Intercept": 3.2}, "sigma": 0.7},
            "preclinical -> clinical": {"law": "exponential", "beta": {"Intercept": 1.4}},
        },
        "seen_as": {"adenoma as healthy": {"beta": {"Intercept": -1.3}}, "preclinical as healthy": 0.05},
        "exact": ["clinical"],
        "treated": {"adenoma": "healthy"},
        "covariates": {"male": {"kind": "bernoulli"}},
        "visits": {
            "baseline_age": 40,
            "first": [10, 25],
            "min_gap": 3,
            "max_gap": 10,
            "mean_follow_up": 30,
            "max_time": 40,
            "decimals": 1,
            "stop_at": ["preclinical"],
        },
    },
    "cervix": {
        "n": 2000,
        "transitions": {
            "normal -> cin2": {
                "law": "weibull",
                "clock": "baseline",
                "beta": {"Intercept": 2.6, "hpv16": -0.8},
                "sigma": 1.1,
            },
            "cin2 -> normal": {"law": "weibull", "beta": {"Intercept": 0.9}, "sigma": 0.8},
            "cin2 -> cin3": {"law": "lognormal", "beta": {"Intercept": 1.2}, "sigma": 0.9},
        },
        "seen_as": {"cin2 as normal": {"beta": {"Intercept": -1.5}}, "cin3 as cin2": 0.1},
        "start": {"cin2": {"beta": {"Intercept": -2.0}}},
        "covariates": {"hpv16": {"kind": "bernoulli", "p": 0.3}},
        "visits": {
            "first": [0, 0],
            "min_gap": 0.5,
            "max_gap": 2.5,
            "mean_follow_up": 20,
            "max_time": 8,
            "decimals": 2,
            "stop_at": ["cin3"],
        },
    },
    "barretts": {
        "n": 2000,
        "transitions": {
            "no dysplasia -> low grade": {"law": "exponential", "beta": {"Intercept": 3.0, "long_segment": -0.6}},
            "low grade -> no dysplasia": {"law": "exponential", "beta": {"Intercept": 1.4}},
            "low grade -> high grade": {"law": "exponential", "beta": {"Intercept": 2.0}},
            "high grade -> cancer": {"law": "exponential", "beta": {"Intercept": 1.2}},
        },
        "seen_as": {
            "no dysplasia as low grade": {"beta": {"Intercept": -3.0}},
            "low grade as no dysplasia": {"beta": {"Intercept": -1.0}},
            "high grade as low grade": 0.15,
        },
        "exact": ["cancer"],
        "start": {"low grade": {"beta": {"Intercept": -2.0}}},
        "treated": {"high grade": "no dysplasia"},
        "covariates": {"long_segment": {"kind": "bernoulli", "p": 0.4}},
        "visits": {"first": [0, 0], "min_gap": 1, "max_gap": 3, "mean_follow_up": 25, "max_time": 15, "decimals": 2},
    },
}

BUILT_IN: dict[str, dict[str, Any]] = {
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
} | GRAPHS
