"""The methods of a MeshField."""

from dnaspde.fem.plans.averaging import AveragingPlan
from dnaspde.fem.plans.box import BoxPlan
from dnaspde.fem.plans.solves import CollarPlan, DirichletPlan, NeumannPlan, RobinPlan
from dnaspde.fields.plan import Plan
from dnaspde.points import methods

METHODS: list[type[Plan]] = [
    AveragingPlan,
    NeumannPlan,
    DirichletPlan,
    RobinPlan,
    CollarPlan,
    BoxPlan,
    *methods.METHODS,
]
