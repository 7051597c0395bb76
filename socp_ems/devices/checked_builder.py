"""The model builder for a device from outside the package. It names each mistake where it is made."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from socp_ems.devices.base import Device
from socp_ems.devices.builder import DeviceModel, ModelBuilder, Numbers, Situation, Source
from socp_ems.devices.checks import blaming, fault
from socp_ems.devices.commands import RESERVED
from socp_ems.devices.registry import is_built_in
from socp_ems.errors import InputError
from socp_ems.modelling.model import Expression

PRODUCTS = "To multiply by numbers that change, use builder.times."


def formulate(written: DeviceModel, device: Device) -> None:
    """Add one device's equations to the model."""
    if is_built_in(type(device).formulate):
        device.formulate(ModelBuilder(written, device.name))
        return
    with blaming(device, "formulate"):
        device.formulate(_CheckedBuilder(written, device))
    injected = [control for control in ("p_kw", "q_kvar") if (device.name, control) in written.injections]
    if device.electric and not injected:
        raise fault(device, "formulate", "never calls builder.inject. End it with builder.inject(p_kw).")
    if device.electric and tuple(injected) != device.controls:
        raise fault(
            device,
            "formulate",
            "must pass q_kvar to builder.inject exactly if the property `gives_reactive_power` is true.",
        )


class _CheckedBuilder(ModelBuilder):
    def __init__(self, written: DeviceModel, device: Device) -> None:
        super().__init__(written, device.name)
        self._device, self._products = device, set[int]()

    def _fault(self, problem: str) -> InputError:
        return fault(self._device, "formulate", problem)

    def _bind(self, source: Source) -> Callable[[Situation], Any]:
        if not callable(source):
            raise self._fault(f"gives {source!r:.40} in place of a function. Write `lambda view: ...`.")
        read = super()._bind(source)

        def checked(situation: Situation) -> Any:
            with blaming(self._device, "formulate"):
                numbers = np.asarray(read(situation), float)
            if not np.isfinite(numbers).all():
                raise self._fault("has a function that gives NaN, None or infinity. Give finite numbers.")
            return numbers

        return checked

    def _sized(self, numbers: Numbers, size: int) -> Numbers:
        if isinstance(numbers, cp.Expression):
            raise self._fault("gives an expression where numbers belong. Use builder.require for it.")

        def fitting(values: Any) -> Any:
            if np.size(values) not in (1, size):
                raise self._fault(
                    f"gives {np.size(values)} numbers for a vector of {size}. Give 1 or {size}."
                )
            return values

        return (lambda view: fitting(numbers(view))) if callable(numbers) else fitting(numbers)

    def _affine(self, expression: Any, what: str) -> Expression:
        if not isinstance(expression, cp.Expression):
            return self.given(expression)
        if not expression.is_affine():
            raise self._fault(
                f"has {what} that is not linear. Bound a convex term by a variable, and use that. {PRODUCTS}"
            )
        return expression

    def typical(self, field: str) -> float:
        try:
            return super().typical(field)
        except KeyError:
            raise self._fault(
                f"asks for the typical '{field}', which is no field marked with ems.Varies."
            ) from None

    def given(self, numbers: Numbers, size: int | None = None) -> Expression:
        return super().given(self._sized(numbers, size or self.steps), size)

    def times(self, numbers: Numbers, expression: Expression) -> Expression:
        expression = self._affine(expression, "a cost or a factor")
        if not callable(numbers := self._sized(numbers, expression.size)):
            return super().times(numbers, expression)
        product = super().times(numbers, self._without_products(expression))
        self._products.add(product.id)
        return product

    def _without_products(self, expression: Expression) -> Expression:
        """The compiled model cannot nest products, so a variable stands in for the inner one."""
        if self._products.isdisjoint(variable.id for variable in expression.variables()):
            return expression
        stand_in = self._model.variable(*expression.shape)
        self.require(stand_in == expression)
        return stand_in

    def pay(self, price: Numbers, power: Expression) -> None:
        super().pay(self._sized(price, self.steps), power)

    def penalise(self, kwh_per_unit: Source, missed: Expression) -> None:
        super().penalise(kwh_per_unit, self._without_products(self._affine(missed, "a penalty")))

    def bring_forward(self, beyond: Source, power: Expression) -> None:
        super().bring_forward(beyond, self._without_products(self._affine(power, "a terminal value")))

    def require(self, *constraints: cp.Constraint) -> None:
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise self._fault(f"requires {constraint!r:.40}, which is no constraint on a variable.")
            if not constraint.is_dcp():
                raise self._fault(
                    "has a constraint that is not convex. Write it with linear terms and second-order cones, "
                    f"and a choice with builder.binary. {PRODUCTS}"
                )
        super().require(*constraints)

    def inject(self, p_kw: Expression, q_kvar: Expression | None = None) -> None:
        if (self._owner, "p_kw") in self._all.injections:
            raise self._fault("calls builder.inject twice. Inject the sum, once.")
        q_kvar = None if q_kvar is None else self._affine(q_kvar, "an injection")
        super().inject(self._affine(p_kw, "an injection"), q_kvar)

    def command(self, name: str, expression: Expression) -> None:
        if name in RESERVED:
            raise self._fault(f"declares the command '{name}', which the engine sets. Choose another name.")
        expression = self._affine(expression, f"a command '{name}'")
        if expression.shape != (self.steps,):
            raise self._fault(f"gives '{name}' the shape {expression.shape}. Give one value for each step.")
        super().command(name, expression)
