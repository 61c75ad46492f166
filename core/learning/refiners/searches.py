"""The refiners that share the sequential round. Each names its kernel and orders its options for it."""

from core.kernels import beetles, swarms
from core.learning.refiners.sequential import Sequential


class A2bas(Sequential):
    kernel = staticmethod(beetles.a2bas)

    def settings(self) -> tuple[float, ...]:
        o = self.options
        return o.steps, o.alpha * o.antenna_length, o.antenna_decay, o.beta1, o.beta2


class Bas(Sequential):
    kernel = staticmethod(beetles.bas)

    def settings(self) -> tuple[float, ...]:
        return self.options.steps, self.options.antenna_length, self.options.step_length


class BasAdam(Sequential):
    kernel = staticmethod(beetles.bas_adam)

    def settings(self) -> tuple[float, ...]:
        o = self.options
        return o.steps, o.antennae, o.antenna_length, o.step_length, o.beta1, o.beta2


class Als(Sequential):
    kernel = staticmethod(beetles.als)
    # As the control for the searches, it goes on until there is next to nothing left.
    tolerance = 1e-4

    def settings(self) -> tuple[float, ...]:
        return ()


class Hpl(Sequential):
    """A reconstruction from the abstract of Chen, Luo and Zhou: a particle swarm for each vector."""

    kernel = staticmethod(swarms.swarm_search)

    def settings(self) -> tuple[float, ...]:
        o = self.options
        return o.steps, o.particles, o.spread, o.inertia, o.cognitive, o.social, 0, 0


class BeetleSwarm(Sequential):
    kernel = staticmethod(swarms.swarm_search)

    def settings(self) -> tuple[float, ...]:
        o = self.options
        return o.steps, o.particles, o.spread, o.inertia, o.cognitive, o.social, o.antenna_share, o.feedback
