"""A new spatial model: correlation that reaches further in one direction, as along a valley.

It is exp(-distance), once x and y are sheared and scaled. The data are simulated.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

import mpbayes as mp
from mpbayes import extend


def correlation(points, length_x, length_y, shear):
    """Of numbers or of tensors, so that the step and the law share one formula."""
    dx, dy = (points[:, None, axis] - points[:, axis] for axis in (0, 1))
    squares = ((dx - shear * dy) / length_x) ** 2 + (dy / length_y) ** 2
    same = np.eye(len(points))  # kept out of the root, which has no slope at 0
    return same + (1 - same) * np.exp(-np.sqrt(squares + same))


@extend.register
@dataclass(frozen=True)
class Anisotropic(extend.SpatialModel):
    def parameters(self, domain):
        return [
            extend.Parameter("length_x", "correlation length along x", range=(0, np.inf)),
            extend.Parameter("length_y", "correlation length along y", range=(0, np.inf)),
            extend.Parameter("shear", "change in x for each unit of y along the main axis"),
        ]

    def steps(self, domain):
        points, declared = domain.space.points, self.parameters(domain)
        starts = [*points.std(axis=0)[:2], 0.0]

        def spatial(innovations):
            with pm.Model() as model:
                free = [each.variable(start) for each, start in zip(declared, starts, strict=True)]
                fields = innovations.reshape(-1, len(points))
                pm.MvNormal("fields", 0, correlation(points, *free), observed=fields)
            return model

        return [mp.Step(spatial, estimates=[each.name for each in declared])]

    def law(self, domain, params):
        values = [float(params[each.name]) for each in self.parameters(domain)]
        matrix = correlation(domain.space.points[domain.active], *values)
        return extend.DenseLaw(domain.active, matrix)


x, y = np.random.default_rng(1).uniform(0, 10, (2, 15))
truth = {"mu": 0, "sigma": 1, "phi": 0.5, "length_x": 2, "length_y": 8, "shear": 0.5}
model = mp.DiagonalVARMA(mp.ARMA(p=1), Anisotropic())
data = model.simulate(xr.Dataset(truth, {"x": ("site", x), "y": ("site", y)}), time=400, seed=1)
fit = model.fit(data)
print(fit)
