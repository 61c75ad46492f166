"""The options of each algorithm. Rates, lengths and penalties apply to values scaled to unit spread."""

from dataclasses import dataclass

from core.errors import EngineError
from core.recipe import setting


@dataclass(frozen=True)
class TrainerOptions:
    """The options that every trainer has."""

    initial_spread: float = setting(1e-4, "Standard deviation of the initial factors.", gt=0, le=10)
    bias_regularization: float | None = setting(
        None, "Penalty on each bias, once per id; estimated from the data when null.", ge=0, le=1e6
    )
    patience: int = setting(10, "Epochs without a real gain before training stops.", ge=1, le=100_000)


@dataclass(frozen=True)
class SgdOptions(TrainerOptions):
    initial_spread: float = setting(1e-2, "Standard deviation of the initial factors.", gt=0, le=10)
    learning_rate: float | None = setting(
        None, "η of the first epoch. When null it is 0.02, and is lowered if training diverges.", gt=0, le=1e6
    )
    decay: float = setting(0.98, "η is multiplied by this after each epoch; 1 keeps it constant.", gt=0, le=1)


@dataclass(frozen=True)
class PlfaOptions(TrainerOptions):
    particles: int = setting(5, "Learning rates in the swarm.", ge=2, le=64)
    inertia: float = setting(0.729, "ω: how much of its velocity a particle keeps.", ge=0, le=1)
    cognitive: float = setting(1.0, "γ₁: the pull to a particle's own best rate.", ge=0, le=4)
    social: float = setting(1.0, "γ₂: the pull to the swarm's best rate.", ge=0, le=4)
    transition: float = setting(0.1, "ρ: the weight of the position-transitional term.", ge=0, le=1)
    min_learning_rate: float = setting(2**-12, "The lowest rate that a particle may take.", gt=0, le=1e6)
    max_learning_rate: float = setting(2**-4, "The highest rate that a particle may take.", gt=0, le=1e6)

    def __post_init__(self) -> None:
        if self.min_learning_rate > self.max_learning_rate:
            raise EngineError("invalid_option", "min_learning_rate must not be above max_learning_rate.")


@dataclass(frozen=True)
class AdaptiveOptions(TrainerOptions):
    """The options that Adam, AdaGrad and AdaDelta share."""

    initial_spread: float = setting(1e-2, "Standard deviation of the initial factors.", gt=0, le=10)
    learning_rate: float | None = setting(
        None,
        "The step size. When null it is 0.001 for Adam, 0.05 for AdaGrad and 1 for AdaDelta, "
        "and is lowered if training diverges.",
        gt=0,
        le=1e6,
    )


@dataclass(frozen=True)
class AdamOptions(AdaptiveOptions):
    beta1: float = setting(0.9, "Decay of the first moment.", ge=0, lt=1)
    beta2: float = setting(0.999, "Decay of the second moment.", ge=0, lt=1)
    epsilon: float = setting(1e-8, "Added to the denominator.", ge=1e-20, le=1)


@dataclass(frozen=True)
class AdagradOptions(AdaptiveOptions):
    epsilon: float = setting(1e-8, "Added to the denominator.", ge=1e-20, le=1)


@dataclass(frozen=True)
class AdadeltaOptions(AdaptiveOptions):
    rho: float = setting(0.95, "Decay of both running averages.", ge=0, lt=1)
    epsilon: float = setting(1e-6, "Added under both roots.", ge=1e-20, le=1)


@dataclass(frozen=True)
class PenaltyOptions:
    """The options that every refiner but `bayes` has."""

    constant_penalty: float | None = setting(
        None,
        "λ₀ of the penalty λ₀ + λ·n. With both null, the penalty is learned from the data.",
        ge=0,
        le=1e6,
    )
    entry_penalty: float | None = setting(
        None, "λ of the penalty λ₀ + λ·n, for a vector with n entries.", ge=0, le=1e6
    )
    patience: int = setting(
        3,
        "Rounds without a real gain before refining stops. With the learned prior and millions of entries, "
        "the default acts as 1.",
        ge=1,
        le=10_000,
    )


@dataclass(frozen=True)
class AlsOptions(PenaltyOptions):
    pass


@dataclass(frozen=True)
class A2basOptions(PenaltyOptions):
    antenna_length: float = setting(2.0, "al at the first step of a round.", gt=0, le=1000)
    antenna_decay: float = setting(0.985, "al is multiplied by this after each step.", gt=0, le=1)
    alpha: float = setting(0.03, "α: antennae lie α·al posterior deviations from the beetle.", gt=0, le=10)
    beta1: float = setting(0.5, "Decay of the direction's first moment.", ge=0, lt=1)
    beta2: float = setting(0.999, "Decay of the direction's second moment.", ge=0, lt=1)
    steps: int = setting(60, "Steps of each beetle in a round.", ge=1, le=10_000)


@dataclass(frozen=True)
class BasOptions(PenaltyOptions):
    antenna_length: float = setting(0.5, "d at the first step, in posterior deviations.", gt=0, le=1000)
    step_length: float = setting(0.15, "δ at the first step, in posterior deviations.", gt=0, le=1000)
    steps: int = setting(60, "Steps of each beetle in a round.", ge=1, le=10_000)


@dataclass(frozen=True)
class BasAdamOptions(PenaltyOptions):
    antennae: int = setting(
        6, "Antennae at each step; the better and the worse half are compared.", ge=2, le=64
    )
    antenna_length: float = setting(0.1, "Their distance, in posterior deviations.", gt=0, le=1000)
    step_length: float = setting(0.05, "δ at the first step; it falls linearly to 0.", gt=0, le=1000)
    beta1: float = setting(0.9, "Decay of the first moment.", ge=0, lt=1)
    beta2: float = setting(0.999, "Decay of the second moment.", ge=0, lt=1)
    steps: int = setting(20, "Steps of each beetle in a round.", ge=1, le=10_000)


@dataclass(frozen=True)
class SwarmOptions(PenaltyOptions):
    """The options that HPL and the beetle swarm share."""

    particles: int = setting(5, "Members of each vector's swarm.", ge=2, le=64)
    spread: float = setting(0.15, "Their initial distance, in posterior deviations.", gt=0, le=1000)
    inertia: float = setting(0.729, "ω: how much of its velocity a member keeps.", ge=0, le=1)
    cognitive: float = setting(1.5, "γ₁: the pull to a member's own best position.", ge=0, le=4)
    social: float = setting(1.5, "γ₂: the pull to the swarm's best position.", ge=0, le=4)
    steps: int = setting(20, "Generations in a round.", ge=1, le=10_000)


@dataclass(frozen=True)
class HplOptions(SwarmOptions):
    pass


@dataclass(frozen=True)
class BeetleSwarmOptions(SwarmOptions):
    antenna_share: float = setting(0.4, "The share of a move that the antennae decide.", gt=0, le=1)
    feedback: bool = setting(True, "Shorten a beetle's step only when its move fails.")
    steps: int = setting(12, "Generations in a round.", ge=1, le=10_000)


@dataclass(frozen=True)
class BayesOptions:
    sweeps: int = setting(4, "Gibbs sweeps in a round.", ge=1, le=1000)
    width: float = setting(2.0, "The served model is this many times as wide as a sample.", ge=1, le=4)
    uneven_noise: bool | None = setting(
        None, "Learn a noise level for each row and column. When null, validation decides."
    )
    patience: int = setting(8, "Rounds without a real gain before sampling stops.", ge=1, le=10_000)


@dataclass(frozen=True)
class NoOptions:
    pass


@dataclass(frozen=True)
class IalsOptions:
    factors: int | None = setting(
        None, "Factors for each id. When null it is 128, or fewer where ids are very many.", ge=1, le=1024
    )
    confidence: float | None = setting(
        None, "How many blanks an entry outweighs. When null, validation chooses.", ge=0.01, le=10_000
    )
    regularization: float | None = setting(
        None, "The penalty, relative to the noise's level. When null, validation chooses.", ge=1e-4, le=100
    )
    discount: float | None = setting(
        None, "γ: an entry weighs its column's size to the −γ. When null, validation chooses.", ge=-1, le=1
    )
    sweeps: int = setting(12, "Passes over both sides.", ge=1, le=1000)


@dataclass(frozen=True)
class EaseOptions:
    regularization: float | None = setting(None, "λ. When null, validation chooses.", ge=0.01, le=1e9)
    max_columns: int = setting(
        8192,
        "Up to so many columns are solved exactly, in 4 bytes times their square. With more, "
        "validation chooses between that and an approximation on all.",
        ge=2,
        le=32_768,
    )
    discount: float | None = setting(
        None,
        "γ: a score is multiplied by its column's size to the −γ. When null, validation chooses.",
        ge=-1,
        le=1,
    )
    neighbours: int = setting(300, "The largest weights that are kept for each column.", ge=1, le=32_768)


@dataclass(frozen=True)
class SequenceOptions:
    regularization: float | None = setting(None, "λ. When null, validation chooses.", ge=0.01, le=1e9)
    span: float | None = setting(
        None,
        "In learning, a choice fades by 1/e in so many steps. When null, validation chooses.",
        ge=0.1,
        le=200,
    )
    backward: float | None = setting(
        None, "How much a choice also leads to those before it. When null, validation chooses.", ge=0, le=1
    )
    memory: float | None = setting(
        None,
        "In a list, a choice so many steps back counts a quarter. When null, validation chooses.",
        ge=1e-4,
        le=1e4,
    )
    discount: float | None = setting(
        None, "γ: a column's score is times its size to the −γ. When null, validation chooses.", ge=-2, le=2
    )
