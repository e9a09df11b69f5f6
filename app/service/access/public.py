"""What a key that a web page holds may not ask. It speaks for one visitor, and changes nothing for others."""

from app.service.access.callers import ForbiddenError
from app.service.experiments.catalog import Served
from app.service.requests import DecideRequest

_PUBLIC = "a key with the role decide is public, and"


class NotYetError(ForbiddenError):
    """Another key may make it allowed at any moment."""


def check(request: DecideRequest, served: Served) -> None:
    if request.explain:
        raise ForbiddenError(f"explain: {_PUBLIC} gets no explanation; leave it out")
    for i, arm in enumerate(request.arms or ()):
        if not isinstance(arm, dict):
            continue
        if arm.get("value") is not None:
            raise ForbiddenError(f"arms.{i}.value: {_PUBLIC} sets no value; register the arm with it")
        name = arm.get("name")
        if arm.get("features") is not None and isinstance(name, str) and name in served.arms.ids:
            raise ForbiddenError(
                f"arms.{i}.features: {_PUBLIC} cannot replace a registered arm's; send only its name"
            )
    is_vector = isinstance(request.covariates, list) and request.covariates
    if is_vector and served.experiment.vector_length is None:
        raise NotYetError(
            f"covariates: {_PUBLIC} cannot set the length of the experiment's arrays; "
            "send an object, or send the first array with a serve key"
        )
