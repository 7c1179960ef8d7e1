"""All that a user may say about a task."""

import math
import os
import statistics
from collections.abc import Mapping
from dataclasses import InitVar, asdict, dataclass, fields, replace
from typing import Any, Literal

from padtorch.channel import Hardware, Impairments, Mix, Scenario
from padtorch.channel.scenario import MAX_SPEED_KMH, MAX_SUBCARRIERS
from padtorch.channel.sounding import Sounding
from padtorch.channel.windows import Cutter
from padtorch.core.checks import (
    MAX_HORIZON,
    band_tones,
    check_choice,
    check_int,
    check_range,
    typed_steps,
)
from padtorch.io.options import Repairs
from padtorch.io.settings import from_settings
from padtorch.task.config import case_settings, read_task


@dataclass(frozen=True)
class Case:
    """One task: the channels, how they are measured and repaired, and what is to be predicted.

    Evaluation, training and datasets all take it, and its fields are the keys of their configs.

    Args:
        name: The heading in tables and plots; by default the settings.
        scenario: What to simulate, unless a file is given.
        history: How many samples, or soundings, a method is given. Training and datasets also take
            a list, from which each drop draws.
        horizon: How far to predict, in slots or in a file's samples: a count, a fractional step,
            or a list. The table scores the last step. The default is 8, or one period of a
            sounding pattern, or as many samples as a short file has left.
        sample_snr_db: The SNR of the history, or a range to draw each user's from; null adds no
            noise.
        noisy_target: Add that noise to the target too, as LLM4CP's protocol does.
        impairments: Faults of measurement in the history.
        user_speeds_kmh: Speeds dealt out in turn to the users of a drop, in place of the
            scenario's.
        users: How many users, rounded up to whole drops; by default 256, or all of a file's.
        users_per_drop: Users served together; by default 8, or fewer where antennas or users
            run out.
        sounding: When and where the history is measured; by default in every slot, whole.
        all_slots: Score all steps together, not the last alone. Of either, only the slots count
            that the newest sounding serves: downlink slots after its delay.
        target_band: Predict these tones, first and last, counted from the history's first: FDD.
        sounded_tones: How many of a file's first tones are the history when there is a target
            band; by default those before it.
        redraw_phases: Give each ray a new phase in the target band.
        channel: The generator: our CDL, or Sionna's UMa.
        aligned: An earlier name of the repairs' ``align``.
        followed: Follow each user for this many soundings. A tracker sees them all, and other
            methods the newest, as many as the history. The table scores the last instant.
        eigenvectors: Keep only each tone's strongest eigenvector, with a random phase, of the
            measured history and of the target. Aligning then goes by tone.
        repairs: What is mended in each history, once for all methods. With its ``align``, tables
            show the aligned NMSE. In a config, its fields are keys of their own.
        mix: How the scenario varies from drop to drop, in training and in datasets.
        high_snr_share: The share of users whose SNR lies between the sample SNR and noise-free.
        hardware: The base station's fixed response; by default it is ideal.
    """

    name: str | None = None
    scenario: Scenario = Scenario()  # noqa: RUF009 (frozen)
    history: int | tuple[int, ...] = 16
    horizon: int | float | tuple[float, ...] | None = None
    sample_snr_db: float | tuple[float, float] | None = None
    noisy_target: bool = False
    impairments: Impairments = Impairments()  # noqa: RUF009
    user_speeds_kmh: tuple[float, ...] = ()
    users: int | None = None
    users_per_drop: int | None = None
    sounding: Sounding = Sounding()  # noqa: RUF009
    all_slots: bool = False
    target_band: tuple[int, int] | None = None
    sounded_tones: int | None = None
    redraw_phases: bool = False
    channel: Literal["cdl", "uma"] = "cdl"
    aligned: bool = False
    followed: int | None = None
    eigenvectors: bool = False
    repairs: Repairs = Repairs()  # noqa: RUF009
    mix: Mix = Mix()  # noqa: RUF009
    high_snr_share: float = 0.0
    hardware: Hardware = Hardware()  # noqa: RUF009
    # `replace` passes this on, so that `aligned=False` there can switch off the repairs' `align`.
    _was_aligned: InitVar[bool] = False

    def __post_init__(self, _was_aligned: bool) -> None:
        vars(self).update({k: tuple(x) for k, x in vars(self).items() if isinstance(x, list)})
        if not isinstance(self.repairs, Repairs):
            raise TypeError(f"repairs must be a padtorch.Repairs, found {self.repairs!r:.60}")
        aligned = self.aligned or (self.repairs.align and not _was_aligned)
        repairs = replace(self.repairs, align=True) if aligned else self.repairs.without_aligning()
        vars(self).update(aligned=aligned, _was_aligned=aligned, repairs=repairs)
        self._check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Case(**state)))  # Earlier releases had fewer fields.

    def _check(self) -> None:
        for length in self.histories or [0]:
            check_int(length, "history", high=MAX_HORIZON)
        for name, high in (
            ("sounded_tones", MAX_SUBCARRIERS),
            ("users", 10**7),
            ("users_per_drop", 10**7),
        ):
            if getattr(self, name) is not None:
                check_int(getattr(self, name), name, high=high)
        if self.followed is not None:
            least = max(self.histories)
            check_int(self.followed, "followed, which includes the history,", least, MAX_HORIZON)
        for level in self.snr_range_db or ():
            check_range(level, "sample_snr_db", -100, 300)
        if self.snr_range_db is not None and len(self.snr_range_db) != 2:
            raise ValueError(f"a range of sample_snr_db has two ends, found {self.sample_snr_db}")
        check_range(self.high_snr_share, "high_snr_share", 0, 1)
        for speed in self.user_speeds_kmh:
            check_range(speed, "each entry of user_speeds_kmh", 0, MAX_SPEED_KMH)
        if self.horizon is not None:
            typed_steps(self.horizon)
        if self.eigenvectors and self.sounding.antenna_switching > 1:
            raise ValueError("an eigenvector needs all user antennas; leave out antenna_switching")
        check_choice(self.channel, "channel", ("cdl", "uma"))
        band_tones(self.target_band)
        if self.target_band is None and (self.redraw_phases or self.sounded_tones):
            raise ValueError("redraw_phases and sounded_tones need a target_band")

    @property
    def top_speed_kmh(self) -> float:
        """The highest speed of any user."""
        return max(self.user_speeds_kmh or self.scenario.speed_range_kmh)

    @property
    def histories(self) -> tuple[int, ...]:
        """The lengths that a history may have."""
        return self.history if isinstance(self.history, tuple) else (self.history,)

    @property
    def snr_range_db(self) -> tuple[float, float] | None:
        """The ends of the sample SNR's range, or None without noise."""
        snr_db = self.sample_snr_db
        return snr_db if snr_db is None or isinstance(snr_db, tuple) else (snr_db, snr_db)

    @property
    def one_snr_db(self) -> float | None:
        """The sample SNR, if all users have the same."""
        differs = isinstance(self.sample_snr_db, tuple) or self.high_snr_share
        return None if differs or self.snr_range_db is None else self.snr_range_db[0]

    @property
    def is_mixed(self) -> bool:
        """Whether its drops may differ in their scenario, their sounding or their history."""
        return self.mix != Mix() or isinstance(self.history, tuple)

    def unmixed(self) -> "Case":
        """Return the case without its mix, and with the median of its histories."""
        return replace(self, mix=Mix(), history=statistics.median_high(self.histories))

    @property
    def applied_repairs(self) -> Repairs:
        """The repairs, and what the task adds to them: eigenvectors are aligned by tone."""
        by_tone = self.aligned and self.eigenvectors
        return replace(self.repairs, per_tone=True) if by_tone else self.repairs

    def with_repairs(self, repairs: Repairs | None) -> "Case":
        """Return the case with these repairs beside its own."""
        return self if repairs is None else replace(self, repairs=self.repairs | repairs)

    def cutter(self, sounded: int | None = None) -> Cutter:
        """Return what cuts its longest windows. ``sounded`` stands in for ``sounded_tones``."""
        steps = typed_steps(self.horizon or self.sounding.usual_horizon)
        count = self.followed or max(self.histories)
        instants: tuple[int, ...] = ()
        if self.followed:  # About two to a doubling.
            earlier = (round(2 ** (at / 2)) for at in range(2, round(2 * math.log2(count))))
            instants = (*dict.fromkeys(earlier), count)
        band, sounded = band_tones(self.target_band), self.sounded_tones or sounded
        return Cutter(self.sounding, count, steps, band, sounded, instants)

    def record(self) -> dict[str, Any]:
        """Return the case as plain values, as results and exported files hold it."""
        return asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Case":
        """Invert :meth:`record`. It also takes an entry of a result's ``cases``.

        >>> Case.from_record(nr_link().record()) == nr_link()
        True
        """
        names = [field.name for field in fields(cls)]
        settings = {name: record[name] for name in names if record.get(name) is not None}
        if "target_band" not in settings:
            settings.pop("sounded_tones", None)  # Results record it for any band.
        return from_settings(cls, settings)

    @classmethod
    def from_config(cls, *paths: str | os.PathLike[str]) -> "Case":
        """Read the case of a config of ``padtorch evaluate`` or ``padtorch train``.

        Of several files, the later ones win.
        """
        settings, *others = case_settings(read_task(*paths))
        if others:
            raise ValueError(
                f"{paths[-1]}: it must describe one case, found {len(others) + 1}; leave out cases "
                "and sweep, or give the path itself to evaluate or ChannelDataset"
            )
        return from_settings(cls, settings, f"{paths[-1]}: ")


# The keys of a case in a config, and its flags.
CASE_KEYS = tuple(x.name for kind in (Case, Repairs) for x in fields(kind) if x.name != "repairs")


def reference_cases(base: Case | None = None) -> list[Case]:
    """Return the two reference cases: clean at 60 km/h, and 20 dB samples at 30 km/h.

    >>> [(case.scenario.speed_kmh, case.sample_snr_db) for case in reference_cases()]
    [(60.0, None), (30.0, 20.0)]
    """
    base = base or Case()
    return [
        replace(base, scenario=replace(base.scenario, speed_kmh=speed), sample_snr_db=snr_db)
        for speed, snr_db in ((60.0, None), (30.0, 20.0))
    ]


def nr_link(base: Case | None = None) -> Case:
    """Return the NR link: four soundings in 20 ms of handsets that lose their phase, at 30 km/h.

    >>> nr_link().sounding.tdd_pattern
    'DDDSU'
    """
    return replace(
        reference_cases(base)[1],
        name="NR link, 30 km/h, 20 dB samples",
        sounding=Sounding("DDDSU", 40, offsets_slots=(3, 14, 28, 34), delay_slots=4),
        impairments=replace((base or Case()).impairments, phase_deg=180.0, timing_taps=0.5),
        all_slots=True,
        aligned=True,
    )


def default_cases(base: Case | None = None) -> list[Case]:
    """Return the reference cases and the :func:`nr_link`.

    That is left out if ``base`` has a horizon, a sounding or a target band of its own.

    >>> [case.aligned for case in default_cases()]
    [False, False, True]
    """
    *_, noisy = cases = reference_cases(base)
    if noisy.horizon is None and noisy.sounding == Sounding() and noisy.target_band is None:
        cases.append(replace(nr_link(base), users=noisy.users or 64))
    return cases
