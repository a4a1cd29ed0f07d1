"""Which nonlinear models a problem allows."""

from dataclasses import dataclass

from controller.problem.tables import Disturbance, Input, Output, Problem


@dataclass(frozen=True)
class NonlinearRequest:
    """What the problem allows. Signals are numbered with the inputs first, then the disturbances, then the outputs."""

    mappable: frozenset[int]
    schedule: int | None = None
    insist: bool = False  # search even if the quick test finds no curvature
    fixed_order: bool = False

    @staticmethod
    def of(problem: Problem) -> "NonlinearRequest | None":
        """None if the model must be linear. A signal gets no map where that would bend a limit on a sum."""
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
