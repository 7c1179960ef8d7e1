"""Results with figures chosen by hand, for tests of tables and plots that need no run."""

from dataclasses import replace

from padtorch import Scenario
from padtorch.evaluation import Case, Estimate, Results, Row


def row(case, method, nmse_db, kind="predictor", **fields):
    """Its rate share is 50% less the NMSE in dB, and the NMSE's interval is ±0.5 dB."""
    share = 0.5 - nmse_db / 100
    plain = Row(
        *(case, method, kind),
        nmse_db=Estimate(nmse_db, nmse_db - 0.5, nmse_db + 0.5),
        mean_nmse=Estimate(0.1, 0.1, 0.1),
        sgcs=Estimate(0.9, 0.9, 0.9),
        sum_rate=Estimate(60 * share, 60 * share - 1, 60 * share + 1),
        rate_share=Estimate(share, share - 0.01, share + 0.01),
        ms_per_user=1.5,
        parameters=15056,
        nmse_db_by_step=[nmse_db] * 8,
        sum_rate_by_snr=[1.0, 2.0],
        p99_nmse_db=nmse_db + 3,
    )
    return replace(plain, **fields)


def results_of(rows, cases, **run):
    records = {name: replace(case, horizon=8, users=8).record() for name, case in cases.items()}
    records = {name: record | {"users_per_drop": 8} for name, record in records.items()}
    return Results(rows, records, 20.0, [0.0, 10.0], {"seed": 0} | run)


def grid(offsets, snrs_db=(5, 20), speeds_kmh=(60, 10, 30)):
    """Each method's NMSE is its offset, plus a tenth of the speed, less half the SNR."""
    points = {f"{x} dB, {y} km/h": (x, y) for x in snrs_db for y in speeds_kmh}
    cases = {
        name: Case(scenario=Scenario(speed_kmh=speed), sample_snr_db=snr_db)
        for name, (snr_db, speed) in points.items()
    }
    rows = [
        row(name, method, offset + speed / 10 - (snr_db or 40) / 2)
        for name, (snr_db, speed) in points.items()
        for method, offset in offsets.items()
    ]
    return results_of(rows, cases)
