"""What is simulated: the profile, the arrays, the sampling grid and the users."""

from dataclasses import dataclass
from typing import Literal

from padtorch.channel.array import PanelArray, checked_array, freeze_numbers
from padtorch.channel.dynamics import Dynamics
from padtorch.channel.tables import TABLES
from padtorch.core.checks import check_choice, check_int, check_range

SPEED_OF_LIGHT_M_S = 299_792_458.0
MAX_SPEED_KMH = 2000.0
MAX_SUBCARRIERS = 65_536


def doppler_per_sample(speed_kmh: float, carrier_hz: float, sample_period_ms: float) -> float:
    """Return the largest Doppler shift in cycles per sample. Above 0.5 it aliases.

    >>> round(doppler_per_sample(60.0, 3.5e9, 0.5), 4)
    0.0973
    """
    check_range(speed_kmh, "speed_kmh", 0, MAX_SPEED_KMH)
    check_range(carrier_hz, "carrier_hz", 1e7, 1e12, "the unit is Hz, so 3.5 GHz is 3.5e9")
    check_range(sample_period_ms, "sample_period_ms", 0.01, 1000, "the unit is milliseconds")
    return speed_kmh / 3.6 * carrier_hz / SPEED_OF_LIGHT_M_S * sample_period_ms * 1e-3


@dataclass(frozen=True)
class Scenario:
    """A CDL downlink. The defaults are the reference scenario.

    Args:
        model: The CDL profile of TR 38.901 section 7.7.1.
        speed_kmh: The users' speed, or a range (low, high) to draw each user's speed from.
        delay_spread_ns: RMS delay spread (section 7.7.3).
        carrier_hz: Carrier frequency.
        subcarriers: Frequency samples, centred on the carrier.
        subcarrier_spacing_hz: Distance between frequency samples.
        sample_period_ms: Time between channel samples.
        bs_array: The base station's array (the tx axis).
        ue_array: The user's array (the rx axis).
        azimuth_offset_deg: Each user's departure azimuths shift by a uniform draw within plus
            or minus this. With 0, all users share the table's angles.
        bs_orientation_deg: Bearing, downtilt and slant of the base station.
        ue_orientation_deg: Bearing, downtilt and slant of the users; by default upright, with a
            uniform bearing.
        heading_deg: Azimuth of the users' horizontal travel; by default uniform.
        angle_spreads_deg: Wanted spreads of AoD, AoA, ZoD and ZoA (section 7.7.5.1); by default
            the table's own. One that no scaling reaches gives a warning.
        k_factor_db: Wanted K-factor of CDL-D or CDL-E (section 7.7.6); by default the table's.
        normalize: Give each user unit expected power per entry. Otherwise the ray powers sum to
            one and the element gains stay in.
        dynamics: Drift, turning, braking and blockage; by default none.
    """

    model: Literal["A", "B", "C", "D", "E"] = "A"
    speed_kmh: float | tuple[float, float] = 60.0
    delay_spread_ns: float = 300.0
    carrier_hz: float = 3.5e9
    subcarriers: int = 51
    subcarrier_spacing_hz: float = 360e3
    sample_period_ms: float = 0.5
    bs_array: PanelArray = PanelArray()  # noqa: RUF009 (frozen)
    ue_array: PanelArray = PanelArray(1, 1, 2, (0.5, 0.5), (0.0, 90.0), "omni")  # noqa: RUF009
    azimuth_offset_deg: float = 60.0
    bs_orientation_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    ue_orientation_deg: tuple[float, float, float] | None = None
    heading_deg: float | None = None
    angle_spreads_deg: tuple[float, float, float, float] | None = None
    k_factor_db: float | None = None
    normalize: bool = True
    dynamics: Dynamics = Dynamics()  # noqa: RUF009

    def __post_init__(self) -> None:
        check_choice(self.model, "model", TABLES)
        if isinstance(self.speed_kmh, tuple | list):
            freeze_numbers(self, "speed_kmh", 2, 0, MAX_SPEED_KMH)
            if self.speed_kmh[0] > self.speed_kmh[1]:
                raise ValueError(f"speed_kmh must run from low to high, found {self.speed_kmh}")
        doppler_per_sample(self.speed_range_kmh[1], self.carrier_hz, self.sample_period_ms)
        if self.delay_spread_ns != 0:
            hint = "the unit is nanoseconds, so 300 ns is 300"
            check_range(self.delay_spread_ns, "delay_spread_ns", 0.01, 1e5, hint)
        check_int(self.subcarriers, "subcarriers", high=MAX_SUBCARRIERS)
        hint = "the unit is Hz, so 360 kHz is 360e3"
        check_range(self.subcarrier_spacing_hz, "subcarrier_spacing_hz", 1e3, 1e9, hint)
        for name in ("bs_array", "ue_array"):
            checked_array(getattr(self, name), name)
        if not isinstance(self.dynamics, Dynamics):
            raise TypeError(f"dynamics must be a Dynamics, found {self.dynamics!r}")
        check_range(self.azimuth_offset_deg, "azimuth_offset_deg", 0, 180)
        freeze_numbers(self, "bs_orientation_deg", 3, -360, 360)
        if self.ue_orientation_deg is not None:
            freeze_numbers(self, "ue_orientation_deg", 3, -360, 360)
        if self.heading_deg is not None:
            check_range(self.heading_deg, "heading_deg", -360, 360)
        if self.angle_spreads_deg is not None:
            freeze_numbers(self, "angle_spreads_deg", 4, 0, 180)
        if self.k_factor_db is not None:
            check_range(self.k_factor_db, "k_factor_db", -40, 60)
            if not TABLES[self.model].los:
                raise ValueError(
                    f"k_factor_db needs a line-of-sight model ('D' or 'E'), found {self.model!r}"
                )

    @property
    def speed_range_kmh(self) -> tuple[float, float]:
        """The lowest and the highest speed."""
        speed = self.speed_kmh
        return speed if isinstance(speed, tuple) else (speed, speed)

    @property
    def doppler_per_sample(self) -> float:
        """The largest Doppler shift at the highest speed, in cycles per sample."""
        return doppler_per_sample(self.speed_range_kmh[1], self.carrier_hz, self.sample_period_ms)

    @property
    def sample_shape(self) -> tuple[int, int, int]:
        """The sizes of ``rx``, ``tx`` and ``freq``."""
        return (self.ue_array.size, self.bs_array.size, self.subcarriers)
