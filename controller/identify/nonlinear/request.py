"""Which nonlinear models a problem allows."""

from dataclasses import dataclass

from controller.problem.tables import Disturbance, Input, Output, Problem


@dataclass(frozen=True)
class NonlinearRequest:
    """The allowed nonlinear parts. Signals are numbered: the inputs, then the disturbances, then the outputs."""

    mappable: frozenset[int]
    schedule: int | None = None
    insist: bool = False  # search for a model even if the quick test finds no curvature
    fixed_order: bool = False

    @staticmethod
    def of(problem: Problem) -> "NonlinearRequest | None":
        """Return None if the model must be linear. A signal in a limit on a sum gets no map, which would bend it."""
        settings = problem.model
        if settings.nonlinear is False or settings.estimator in ("ols", "gls") or problem.control.promise == "plan":
            return None
        signals: dict[str, Input | Disturbance | Output] = {**problem.inputs, **problem.disturbances, **problem.outputs}
        summed = {name for limit in problem.limits if len(limit.coefficients) > 1 for name in limit.coefficients}
        mappable = frozenset(
            number
            for number, (name, signal) in enumerate(signals.items())
            if name not in summed
            and name not in problem.disturbances
            and not (signal.wrap or getattr(signal, "levels", None))
        )
        schedule = None if settings.schedule is None else list(signals).index(settings.schedule)
        return NonlinearRequest(
            mappable, schedule, settings.nonlinear is True or schedule is not None, settings.order != "auto"
        )
