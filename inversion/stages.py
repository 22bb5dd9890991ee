"""A finish at an earlier stage, when one of its lower coats was on top."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from inversion.stack import Stack
from inversion.terms import OF_THE_SURFACE, key_of

T = TypeVar("T")


def name_at_stage(stack: Stack, top: int, name: str) -> str | None:
    """What a term of the whole stack is called when layer `top` is on top; None if it is gone."""
    owner = name.rpartition(".")[0]
    if not top:
        return name
    if name in OF_THE_SURFACE or owner in [layer.name for layer in stack.layers[:top]]:
        return None
    is_uncovered = owner == stack.layers[top].name and key_of(name) in OF_THE_SURFACE
    return key_of(name) if is_uncovered else name


def terms_at_stage(stack: Stack, top: int, terms: Mapping[str, T]) -> dict[str, T]:
    names = {name: name_at_stage(stack, top, name) for name in terms}
    return {new: terms[name] for name, new in names.items() if new}


def up_to(stack: Stack, top: int) -> Stack:
    """The stack without the layers above the one with this index."""
    if not top:
        return stack
    known = stack.calibrated
    if known is not None:
        kept = terms_at_stage(stack, top, {name: i for i, name in enumerate(known.properties)})
        places = np.ix_([*kept.values()], [*kept.values()])
        gone = sum(layer.bounds is not None for layer in stack.layers[:top])
        known = replace(
            known,
            properties=tuple(kept),
            covariance=np.reshape(known.covariance, (len(known.properties),) * 2)[places].tolist(),
            ranges=known.ranges[gone:],
        )
    return replace(
        stack,
        layers=stack.layers[top:],
        calibrated=known,
        effects=terms_at_stage(stack, top, stack.stated_effects),
        uncertainties=terms_at_stage(stack, top, dict(stack.uncertainties)),
    )
