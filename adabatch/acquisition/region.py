"""Where a search may put a site: a box, cut by linear constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.exceptions.errors import InfeasibilityError, UnsupportedError
from botorch.utils.sampling import sample_polytope
from scipy import linalg, optimize
from torch import Tensor

from adabatch._checks import Array, number, real_array
from adabatch.core.climb import climb
from adabatch.core.tensors import like, to_numpy
from adabatch.space.measure import sobol

#: BoTorch's: for each, the inputs' indices, their coefficients, and the right-hand side.
Constraints = Sequence[tuple[Any, Any, float]] | None
_STEPS, _SLACK = 200, 1e-8


class Region:
    """It works on the unit cube `u`, where the constraints read `Au ≥ b` and `Cu = e`."""

    def __init__(
        self, bounds: Any, at_least: Constraints, equal: Constraints, fixed: Mapping[int, float] | None
    ) -> None:
        self.box = real_array(bounds, "bounds")
        if (
            self.box.ndim != 2
            or len(self.box) != 2
            or not np.isfinite(self.box).all()
            or (self._width < 0).any()
        ):
            raise ValueError("bounds must be 2 x d: a row of finite low ends, then a row of high ends.")
        for index, value in (fixed or {}).items():
            self.box[:, self._inputs([index], "fixed_features")] = number(value, f"fixed_features[{index}]")
        self._at_least = self._rows(at_least, "inequality_constraints")
        self._equal = self._rows(equal, "equality_constraints")
        self._is_box = not (at_least or equal)

    @property
    def _width(self) -> Array:
        return self.box[1] - self.box[0]

    def _inputs(self, indices: Any, name: str) -> Any:
        found, d = real_array(indices, name), self.box.shape[1]
        if found.ndim != 1:
            raise UnsupportedError(f"{name} tie several sites together, but those are chosen one at a time.")
        if not np.isin(found, range(-d, d)).all():
            raise ValueError(f"{name} name the inputs {found.tolist()}, but bounds has {d}, counted from 0.")
        return found.astype(int)

    def _rows(self, constraints: Constraints, name: str) -> tuple[Array, Array]:
        """Each is scaled to unit length."""
        matrix, sides = np.zeros((len(constraints or ()), self.box.shape[1])), []
        for row, (indices, coefficients, side) in zip(matrix, constraints or (), strict=True):
            np.add.at(row, self._inputs(indices, name), real_array(coefficients, name))
            sides.append(float(side) - row @ self.box[0])
        lengths = np.linalg.norm(matrix * self._width, axis=1)
        lengths[lengths == 0] = 1
        return matrix * self._width / lengths[:, None], np.array(sides) / lengths

    def draw(self, n: int, seed: int) -> Array:
        """`n x d` points, spread over it."""
        d = self.box.shape[1]
        unit = sobol(n, d, np.random.default_rng(seed)) if self._is_box else self._inside(n, seed)
        return self.box[0] + unit.clip(0, 1) * self._width

    def _inside(self, n: int, seed: int) -> Array:
        """By hit and run, within the plane of the equalities, from the point farthest from the walls."""
        (a, b), (c, e), d = self._at_least, self._equal, self.box.shape[1]
        walls, limits = np.vstack([-a, -np.eye(d), np.eye(d)]), np.r_[-b, np.zeros(d), np.ones(d)]
        plane = linalg.null_space(c) if len(c) else np.eye(d)
        reach = np.linalg.norm(walls @ plane, axis=1)
        found = optimize.linprog(
            np.r_[np.zeros(d), -1], np.c_[walls, reach], limits, np.c_[c, np.zeros(len(c))], e, (0, 1)
        )
        if not found.success:
            raise InfeasibilityError("No point meets the bounds, the fixed features and the constraints.")
        centre = found.x[:-1]
        if found.x[-1] < _SLACK or not plane.size:
            return centre[None]
        parts = (walls @ plane, (limits - walls @ centre)[:, None], np.zeros((plane.shape[1], 1)))
        kept = reach > _SLACK
        matrix, sides, start = (
            torch.tensor(part, device="cpu") for part in (parts[0][kept], parts[1][kept], parts[2])
        )
        return (
            centre
            + sample_polytope(matrix, sides, start, n, n0=100, n_thinning=3, seed=seed).numpy() @ plane.T
        )

    def improve(self, objective: Callable[[Tensor], Tensor], starts: Tensor, ends: Array) -> Tensor:
        """From `n` starts, each a site and then further coordinates, with the `2 x c` ends of those."""
        bounds = np.c_[self.box, ends]
        if self._is_box:
            return climb(objective, starts, like(bounds, starts), _STEPS)
        return torch.stack([self._constrained(objective, start, bounds) for start in starts])

    def _constrained(self, objective: Callable[[Tensor], Tensor], start: Tensor, bounds: Array) -> Tensor:
        low, width, d = bounds[0], bounds[1] - bounds[0], self.box.shape[1]

        @torch.enable_grad()
        def evaluate(unit: Array) -> tuple[float, Array]:
            point = like(low + unit * width, start).requires_grad_()
            value = objective(point[None]).sum()
            return value.item(), to_numpy(torch.autograd.grad(value, point)[0].nan_to_num().double()) * width

        first = np.divide(to_numpy(start) - low, width, out=np.zeros_like(low), where=width > 0).clip(0, 1)
        height, slope = evaluate(first)
        scale = np.abs(slope).max() or 1.0  # SLSQP's tolerance is absolute.

        def loss(unit: Array) -> tuple[float, Array]:
            value, slope = evaluate(unit)
            return (height - value) / scale, -slope / scale

        (a, b), (c, e) = self._at_least, self._equal
        rows = [
            (np.pad(m, [(0, 0), (0, len(low) - d)]), *ends)
            for m, *ends in [(a, b, np.inf), (c, e, e)]
            if len(m)
        ]
        constraints = [optimize.LinearConstraint(*row) for row in rows]
        found = optimize.minimize(
            loss,
            first,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(low),
            constraints=constraints,
            tol=1e-9,
        )
        allowed = all((own.residual(found.x)[side] > -_SLACK).all() for own in constraints for side in (0, 1))
        return like(low + found.x.clip(0, 1) * width, start) if allowed and found.fun < 0 else start
