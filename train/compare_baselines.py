"""Give each network the same short training in both domains, and compare them.

python train/compare_baselines.py
"""

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from torch import nn

import padtorch as pt
from padtorch.evaluation import Case, Results, evaluate, markdown_table, nr_link
from padtorch.training import ChannelDataModule, fit

NETWORKS = ("RNN", "GRU", "LSTM", "Transformer", "CNN")
DOMAINS = ("angle-delay", "antenna")
LINKS = ("even", "nr")


def training_data(link: str, domain: str, steps: int) -> ChannelDataModule:
    """Both domains pass about 250 series of each user through the network."""
    sizes = {"drops": 1, "epoch_batches": steps, "validation_drops": 1}
    if link == "even":
        tones = 4 if domain == "antenna" else 51
        return ChannelDataModule(pt.Scenario(speed_kmh=(20.0, 70.0), subcarriers=tones), **sizes)
    case = nr_link()
    scenario = case.scenario
    if domain == "antenna":  # Aligning needs more than 4 tones.
        scenario = replace(scenario, bs_array=pt.PanelArray(1, 4, 2), subcarriers=16)
    radio = {"sounding": case.sounding, "impairments": case.impairments, "align": True}
    return ChannelDataModule(scenario, users=4, all_slots=True, **radio, **sizes)


def trained(network: str, domain: str, data: ChannelDataModule) -> nn.Module:
    options = {} if network == "CNN" else {"domain": domain}
    predictor = {"class_path": f"padtorch.{network}", "init_args": options}
    with tempfile.TemporaryDirectory() as folder:
        model = {"predictor": predictor, "learning_rate": 5e-3}
        weights = fit(model, data, folder, trainer={"max_epochs": 1})
        return pt.load_predictor(weights, pt.PanelArray())


def compared(link: str, steps: int, users: int, networks: Sequence[str]) -> Results:
    methods = {
        f"{network}, {domain}": trained(network, domain, training_data(link, domain, steps))
        for network, domain in product(networks, DOMAINS)
        if (network, domain) != ("CNN", "antenna")  # It has only the angle-delay domain.
    }
    scenarios = (pt.Scenario(speed_kmh=speed) for speed in (30.0, 60.0))
    even = [Case(scenario=scenario, sample_snr_db=20.0, users=users) for scenario in scenarios]
    return evaluate(methods, even if link == "even" else nr_link(Case(users=users)))


def main(
    steps: int, users: int, networks: Sequence[str] = NETWORKS, links: Sequence[str] = LINKS
) -> None:
    results = Results.join(compared(link, steps, users, networks) for link in links)
    print(markdown_table(results, ("nmse_db", "rate_share", "parameters")), end="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="training steps of each network")
    parser.add_argument("--users", type=int, default=128, help="test users")
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    main(**vars(parser.parse_args()))
