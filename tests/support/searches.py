"""Remembering the recipe search, which many tests would repeat on the very same rows."""

import dataclasses
import hashlib

import numpy as np
from torch import nn

from torch_bls.auto.options import ModelOptions
from torch_bls.auto.search import pilot

MODEL_OPTIONS = [field.name for field in dataclasses.fields(ModelOptions)]


def remembering(choose_recipe):
    """The search depends on nothing but its arguments, so equal ones get the earlier answer."""
    recipes = {}

    def choose(kinds, judge, template, may_fence):
        first = kinds[0]
        if isinstance(first.options.features, nn.Module) or template.device.type != "cpu":
            return choose_recipe(kinds, judge, template, may_fence)
        options = [getattr(first.options, name) for name in MODEL_OPTIONS]
        about = [(type(kind), kind.time_axis) for kind in kinds]
        arrays = (first.x, judge._targets, judge._weight, judge._observations)
        if judge.is_held_out is not None:
            arrays += (judge.is_held_out,)
        digests = [_digest(values) for values in arrays]
        key = (
            pilot._NODES,
            *options,
            *about,
            *digests,
            first.seed,
            first.has_classes,
            template.dtype,
            may_fence,
        )
        if key not in recipes:
            recipes[key] = choose_recipe(kinds, judge, template, may_fence)
        return recipes[key]

    return choose


def _digest(values):
    array = np.ascontiguousarray(values)
    return array.shape, array.dtype, hashlib.sha256(array).digest()
