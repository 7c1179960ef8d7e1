"""Each safeguard, shrinkage and special case of the methods, and how to switch it off."""

from typing import Any, NamedTuple

import torch

_ANY = "staggered|DDD|comb|switching|snr: 3 km|Static"
_PARTS = "hops|comb|switching"
# OffGridPAD is slow, so by default it meets one channel of each sort.
_PATHS = "Line|Small|h, 0 dB|40 dB|snr: 3 km|uma: 30|DDDUU|20 ms|tracks.npy$|Three paths$"


def _first(value: Any, *_: Any) -> Any:
    return value


class Switch(NamedTuple):
    """One heuristic. Its paths start at ``padtorch.functional``.

    Attributes:
        method: The method that is run with and without it.
        kinds: A pattern for the kinds of channel where it acts; by default the plain ones.
        replacements: What replaces which names, so that it has no effect.
        function: Where it is done.
        does: What it does, in one sentence for the manual.
    """

    method: str
    kinds: str
    replacements: dict[str, Any]
    function: str
    does: str


SWITCHES = {
    "Limit on runaway bins": Switch(
        "pad",
        "",
        {"linalg.recurrence.GUARD_RATIO": 1e9},
        "linalg.recurrence.limited",
        "A bin whose prediction grows far above its history is scaled back.",
    ),
    "Backtest of a series": Switch(
        "pad",
        "",
        {"doppler.shrinkage._TOLERATED_ERROR": 1e9},
        "doppler.shrinkage.backtest_shrinkage",
        "A bin's prediction is shrunk if its filter fails to predict the history backwards.",
    ),
    "Backtest of a user": Switch(
        "pad",
        "",
        {"doppler.shrinkage._CHANCE_SKILL": -3, "doppler.shrinkage._FULL_SKILL": -2},
        "doppler.shrinkage.backtest_shrinkage",
        "A user's prediction is shrunk if that backward test is little better than chance.",
    ),
    "Shrinkage by the Gram's scatter": Switch(
        "kalman",
        "",
        {"doppler.shrinkage._SCATTER_WEIGHT": 0},
        "doppler.shrinkage.scatter_shrinkage",
        "A filter that was fitted to few series is shrunk.",
    ),
    "Noise from the weak bins": Switch(
        "pooled-pad",
        "",
        {"bins.noise.weak_bin_power": lambda x: x.sum(-1) * 1e9},
        "bins.noise.weak_bin_power",
        "When Doppler fills the band, the noise is estimated from the weakest bins.",
    ),
    "Grid shift": Switch(
        "pooled-pad",
        "",
        {"bins.grid_shift.best_grid_shift": lambda x, _: x.real.new_zeros(len(x), 3)},
        "bins.grid_shift.best_grid_shift",
        "The DFT grid is shifted onto the user's paths.",
    ),
    "Delay filter": Switch(
        "pooled-pad",
        "",
        {"pooled_pad.keep_delay_subspace": _first},
        "bins.delay_filter.keep_delay_subspace",
        "Delays at which the history held only noise are removed from the prediction.",
    ),
    "Shrinkage by the residual": Switch(
        "pooled-pad",
        "",
        {"pooled_pad._SHRINKAGE": 0},
        "pooled_pad._estimation_error",
        "A bin is shrunk if its filter leaves a larger residual than the noise explains.",
    ),
    "Ridge of a single series": Switch(
        "pooled-pad",
        "",
        {"pooled_pad._LONE_SERIES_RIDGE": 1},
        "pooled_pad._loading",
        "A filter that was fitted to a single series gets a larger ridge.",
    ),
    "Model error where it is large": Switch(
        "pooled-pad",
        "",
        {"bins.model_error._SOUND_RESIDUAL_FLOOR": 1e9},
        "bins.model_error.estimate_model_error",
        "A residual that is large beside the bin's power counts as model error.",
    ),
    "Model error where it is rough": Switch(
        "pooled-pad",
        "",
        {"bins.model_error._ROUGH_GAIN": 1e-3},
        "bins.model_error.estimate_model_error",
        "The residual of a bin that is not smooth in time counts as model error.",
    ),
    "Mean of a static bin": Switch(
        "pooled-pad",
        "",
        {"pooled_pad.blend_with_mean": _first},
        "bins.static.blend_with_mean",
        "A static bin is predicted by its mean.",
    ),
    "Static bin: slope": Switch(
        "pooled-pad",
        "",
        {"bins.static._TREND": 1e9},
        "bins.static.blend_with_mean",
        "A bin with a steady trend does not count as static.",
    ),
    "Static bin: variance": Switch(
        "pooled-pad",
        "",
        {"bins.static._VARIATION": 1e9},
        "bins.static.blend_with_mean",
        "A bin that varies much around its mean does not count as static.",
    ),
    "Static bin: prediction gain": Switch(
        "pooled-pad",
        "",
        {"bins.static._STRUCTURE": 1e19},
        "bins.static.blend_with_mean",
        "A bin that a short filter predicts well does not count as static.",
    ),
    "Alignment spares a steady radio": Switch(
        "pooled-pad",
        "phases|wifi",
        {"repair.alignment._EVIDENCE": 0},
        "repair.alignment._is_rough",
        "Aligning leaves offsets alone that vary no more than their estimation error.",
    ),
    "More rounds beyond the sampling rate": Switch(
        "spectral-pad",
        "staggered",
        {"doppler.bin_fit._NYQUIST": 1e9},
        "doppler.bin_fit._without_aliases",
        "The fit runs longer when the Doppler exceeds half the sampling rate.",
    ),
    "Shrinkage after the single-precision rounds": Switch(
        "spectral-pad",
        "Clean",
        {"doppler.loading._KEPT": 1},
        "doppler.loading.without_loading",
        "Variances that single precision could not lower are shrunk before the last rounds.",
    ),
    "Choice of the band": Switch(
        "spectral-pad",
        _ANY,
        {"doppler.user_fit._NARROWEST": 1e9},
        "doppler.user_fit._bands",
        "The Doppler band is chosen for each user from the data.",
    ),
    "Prior against far Dopplers": Switch(
        "spectral-pad",
        "staggered|S or U|Slots",
        {"doppler.user_fit._FAR_DOPPLER": 1e9},
        "doppler.user_fit._flat_model",
        "Very high Dopplers start with less power, so that aliases lose.",
    ),
    "Penalty on moving": Switch(
        "spectral-pad",
        "",
        {"doppler.user_fit._MOTION_COST": 0},
        "doppler.user_fit._band_cost",
        "A user counts as static unless motion fits clearly better.",
    ),
    "Penalty on jumps": Switch(
        "spectral-pad",
        _ANY,
        {"doppler.user_fit._JUMP_COST": 0},
        "doppler.user_fit._band_cost",
        "A Doppler band is penalised if it needs sudden changes to fit the history.",
    ),
    "Penalty on width, partial": Switch(
        "spectral-pad",
        _PARTS,
        {"doppler.user_fit._PARTIAL_WIDTH_COST": 0},
        "doppler.user_fit._band_cost",
        "On partial soundings, a wide Doppler band is penalised.",
    ),
    "Jumps in the model": Switch(
        "spectral-pad",
        "faults|tracks",
        {"doppler.user_fit._START_JUMP": 0},
        "doppler.user_fit._flat_model",
        "The model allows a part of the channel to end suddenly within the history.",
    ),
    "More model error for few snapshots": Switch(
        "spectral-pad",
        "itter|tracks",
        {"doppler.bin_fit._MODEL_ERROR_PER_SCATTER": 0},
        "doppler.bin_fit._start",
        "With few antennas and tones, each bin's fit starts from a larger model error.",
    ),
    "More noise in filled gaps": Switch(
        "spectral-pad",
        _PARTS,
        {"doppler.bin_fit._FILLED_NOISE": 1},
        "doppler.bin_fit._fit_parts",
        "Entries that were filled in count as noisier than measured ones.",
    ),
    "Fitted shrinkage": Switch(
        "spectral-pad",
        "losses|120|One",
        {"doppler.calibration.SHRINKAGE": (-30,) + (0,) * 15},
        "doppler.calibration.gains",
        "A regression shrinks each filter that may have fitted by chance.",
    ),
    "Fitted stated error": Switch(
        "spectral-pad",
        "losses|120|itter",
        {"doppler.calibration.ERROR": (0,) * 16 + (-30,) + (0,) * 15},
        "doppler.calibration.stated_error",
        "A regression corrects the predicted MSE.",
    ),
    "Jumps taken out of the paths": Switch(
        "off-grid-pad",
        "step of|blockage",
        {"doppler.user_fit._START_JUMP": 0},
        "paths.observation.observe_steady",
        "What ended within the history is subtracted before paths are fitted.",
    ),
    "Samples weighted by precision": Switch(
        "off-grid-pad",
        "burst",
        {"paths.observation._NO_WEIGHT": -1e9},
        "paths.observation.observe_steady",
        "A noisy sample, such as a burst, counts for less.",
    ),
    "Spread paths": Switch(
        "off-grid-pad",
        _PATHS,
        {"off_grid_pad.spread_paths": _first},
        "paths.amplitudes.spread_paths",
        "A path within a cluster is replaced by three points around it.",
    ),
    "Less spread for slow users": Switch(
        "off-grid-pad",
        _PATHS,
        {"paths.amplitudes._doppler_spread": lambda x, _: torch.ones_like(x)},
        "paths.amplitudes.spread_paths",
        "A slow user's paths are spread less in Doppler.",
    ),
    "Isolated paths stay points": Switch(
        "off-grid-pad",
        _PATHS,
        {"paths.amplitudes._ISOLATED": 0},
        "paths.amplitudes.spread_paths",
        "A path without neighbours is not spread.",
    ),
    "Shrinkage by polarisation": Switch(
        "off-grid-pad",
        _PATHS,
        {"paths.amplitudes._LEAST_SHARE": 1},
        "paths.amplitudes.polarised_amplitudes",
        "Amplitudes are shrunk by how the polarisations share the power.",
    ),
    "Longest step of a path": Switch(
        "off-grid-pad",
        _PATHS,
        {"paths.fit._LONGEST_STEP": 1e3},
        "paths.fit.improve_paths",
        "A path moves at most 0.4 resolution cells in one step.",
    ),
    "Prior on the Dopplers": Switch(
        "off-grid-pad",
        _PATHS,
        {
            "paths.fit._doppler_prior": lambda model, _: (
                0 * model.power,
                torch.full_like(model.power[:, :1], torch.inf),
            )
        },
        "paths.fit._doppler_prior",
        "Each path's Doppler is drawn towards the mean of all paths.",
    ),
    "Pruning of weak paths": Switch(
        "off-grid-pad",
        _PATHS,
        {"paths.fit._WEAKEST": 0},
        "paths.fit.updated_power",
        "A path with less energy than the noise is dropped.",
    ),
    "Margin over side lobes": Switch(
        "off-grid-pad",
        _PATHS,
        {"paths.detection._SIDELOBE_MARGIN": 0},
        "paths.detection.Detector.add_paths",
        "A new path must stand above the side lobes of a stronger peak.",
    ),
    "Strict detection while it gains": Switch(
        "off-grid-pad",
        _PATHS,
        {"paths.search._SPARSE_GAIN": 1e30},
        "paths.search.search_paths",
        "The search accepts only clear peaks while the residual still falls fast.",
    ),
    "Offsets in the search": Switch(
        "off-grid-pad",
        "itter",
        {"paths.rounds.stepped_offsets": _first},
        "paths.offsets.stepped_offsets",
        "Each sounding's gain, phase and timing are fitted along with the paths.",
    ),
    "Prior on a new path's Doppler": Switch(
        "off-grid-pad",
        "staggered|Slots",
        {"paths.detection._FAR_PRIOR": 1},
        "paths.detection.Detector._prior",
        "A peak far from the Dopplers of the known paths counts for less.",
    ),
    "Blend with the per-bin model": Switch(
        "off-grid-pad",
        _PATHS,
        {"off_grid_pad._TRUST": (30,) + (0,) * 9},
        "off_grid_pad._blend",
        "The paths' prediction is blended with SpectralPAD's.",
    ),
    "Trust in exact paths": Switch(
        "off-grid-pad",
        "Clean, [36]|Three",
        {"off_grid_pad.EXACT": 1e-30},
        "off_grid_pad._blend",
        "Paths that leave no residual predict alone.",
    ),
    "Stated error of the blend": Switch(
        "off-grid-pad",
        _PATHS,
        {"off_grid_pad._ERROR": (0,) * 30},
        "off_grid_pad._blend",
        "The predicted MSE is fitted for the blend, and not taken from SpectralPAD.",
    ),
    "Error outside the band": Switch(
        "off-grid-pad",
        "fdd|far",
        {"off_grid_pad._FAR_ERROR": 0},
        "off_grid_pad._at_tones",
        "In another band, the prediction is shrunk where point paths and spread paths disagree.",
    ),
    "Test for a jump": Switch(
        "tracker",
        "jump",
        {"paths.tracking._JUMP_NOISE": 1e9},
        "paths.tracking.tested",
        "A user starts afresh when a sounding lies far from its prediction.",
    ),
    "Window by the Doppler": Switch(
        "tracker",
        "Turning",
        {"paths.tracking._WINDOW_CYCLES": 1e9},
        "paths.tracking._with_paths",
        "A faster user's paths are fitted to fewer soundings.",
    ),
    "New paths at each refit": Switch(
        "tracker",
        "Drift",
        {"paths.tracking._USUAL_REFIT": (1, [0], 1)},
        "paths.tracking.refit_paths",
        "Each refit also looks for new paths.",
    ),
    "Blend by the backtest": Switch(
        "tracker",
        "small",
        {"paths.blending._PATHS_ALONE": -1},
        "paths.blending.tested_share",
        "Paths that predicted the newest soundings badly are blended with SpectralPAD.",
    ),
    "Paths before a backtest": Switch(
        "tracker",
        "first",
        {"paths.blending._UNTESTED_SHARE": 0},
        "paths.blending.blended",
        "The first paths are used before they have been tested.",
    ),
    "Stated error before a backtest": Switch(
        "tracker",
        "first",
        {"paths.blending._UNTESTED_GAIN": 0},
        "paths.blending.blended",
        "The predicted MSE counts the gain of those first paths.",
    ),
    "Error beyond the backtest": Switch(
        "tracker",
        "10 ms",
        {"paths.blending._GROWTH": 0},
        "paths.blending.path_error",
        "The predicted MSE grows for times further ahead than were tested.",
    ),
}
