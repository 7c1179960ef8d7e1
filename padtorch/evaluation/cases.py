"""One setting in which predictors are compared."""

from dataclasses import dataclass, replace

from padtorch.channel import Impairments, Scenario
from padtorch.channel.scenario import MAX_SPEED_KMH
from padtorch.core.checks import MAX_HORIZON, check_int, check_range


@dataclass(frozen=True)
class Case:
    """One setting in which predictors are compared.

    Args:
        name: The heading in tables and plots; by default the settings.
        scenario: What to simulate, unless a file is given.
        history: Samples of history.
        horizon: Steps to predict; the table scores the last. By default 8, or as many as a file
            leaves.
        sample_snr_db: The SNR of the history; null adds no noise.
        noisy_target: Add that noise to the target too, as LLM4CP's protocol does.
        impairments: Faults of measurement in the history.
        user_speeds_kmh: Speeds dealt out in turn to the users of a drop, in place of the
            scenario's.
        users: How many users, rounded up to whole drops; by default 256, or all of a file's.
        users_per_drop: Users served together; by default 8, or fewer where antennas or users
            run out.
    """

    name: str | None = None
    scenario: Scenario = Scenario()  # noqa: RUF009 (frozen)
    history: int = 16
    horizon: int | None = None
    sample_snr_db: float | None = None
    noisy_target: bool = False
    impairments: Impairments = Impairments()  # noqa: RUF009
    user_speeds_kmh: tuple[float, ...] = ()
    users: int | None = None
    users_per_drop: int | None = None

    def __post_init__(self) -> None:
        check_int(self.history, "history", high=MAX_HORIZON)
        for name, high in (("horizon", MAX_HORIZON), ("users", 10**7), ("users_per_drop", 4096)):
            if getattr(self, name) is not None:
                check_int(getattr(self, name), name, high=high)
        if self.sample_snr_db is not None:
            check_range(self.sample_snr_db, "sample_snr_db", -100, 300)
        for speed in self.user_speeds_kmh:
            check_range(speed, "each entry of user_speeds_kmh", 0, MAX_SPEED_KMH)

    @property
    def top_speed_kmh(self) -> float:
        """The highest speed of any user."""
        return max(self.user_speeds_kmh or self.scenario.speed_range_kmh)


def reference_cases(base: Case | None = None) -> list[Case]:
    """Return the two default cases: clean at 60 km/h, and 20 dB samples at 30 km/h."""
    base = base or Case()
    return [
        replace(base, scenario=replace(base.scenario, speed_kmh=speed), sample_snr_db=snr_db)
        for speed, snr_db in ((60.0, None), (30.0, 20.0))
    ]
