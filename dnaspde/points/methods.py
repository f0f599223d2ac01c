"""The methods that need only the dofs' coordinates, and so serve points, grids and meshes alike."""

from dnaspde.fields.plan import Plan
from dnaspde.points.embed_plan import EmbedPlan
from dnaspde.points.vecchia_plan import VecchiaPlan

METHODS: list[type[Plan]] = [EmbedPlan, VecchiaPlan]
