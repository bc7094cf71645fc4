"""The samplers, by name."""

import importlib

from tsm_jax.inference.samplers.interface import Sampler

_SAMPLERS = {
    "independence": ("independence.kernel", "SAMPLER"),
    "nuts": ("samplers.nuts", "SAMPLER"),
    "gibbs": ("samplers.gibbs", "SAMPLER"),
    "gibbs-plain": ("samplers.gibbs", "PLAIN"),
}


def get_sampler(name: str) -> Sampler:
    """By the name that saved fits hold. Imported on demand: BlackJAX takes longer to import than a fast fit."""
    module, attribute = _SAMPLERS[name]
    return getattr(importlib.import_module(f"tsm_jax.inference.{module}"), attribute)
