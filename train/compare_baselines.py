"""Give each network the same short training in both domains, and compare them.

python train/compare_baselines.py
"""

import argparse
import tempfile
from collections.abc import Sequence
from itertools import product

import padtorch as pt
from padtorch.evaluation import Case, evaluate, markdown_table
from padtorch.training import ChannelDataModule, fit

NETWORKS = ("RNN", "GRU", "LSTM", "Transformer", "CNN")
DOMAINS = ("angle-delay", "antenna")


def main(steps: int, users: int, networks: Sequence[str] = NETWORKS) -> None:
    methods = []
    for network, domain in product(networks, DOMAINS):
        if network == "CNN" and domain == "antenna":  # It has only the angle-delay domain.
            continue
        # Both domains pass about 250 series of each user through the network.
        subcarriers = 4 if domain == "antenna" else 51
        scenario = pt.Scenario(speed_kmh=(20.0, 70.0), subcarriers=subcarriers)
        data = ChannelDataModule(scenario, drops=1, epoch_batches=steps, validation_drops=1)
        options = {} if network == "CNN" else {"domain": domain}
        predictor = {"class_path": f"padtorch.{network}", "init_args": options}
        with tempfile.TemporaryDirectory() as folder:
            model = {"predictor": predictor, "learning_rate": 5e-3}
            weights = fit(model, data, folder, trainer={"max_epochs": 1})
            methods.append((f"{network}, {domain}", pt.load_predictor(weights, scenario.bs_array)))
    scenarios = (pt.Scenario(speed_kmh=speed) for speed in (30.0, 60.0))
    cases = [Case(scenario=scenario, sample_snr_db=20.0, users=users) for scenario in scenarios]
    columns = ("nmse_db", "rate_share", "parameters")
    print(markdown_table(evaluate(methods, cases), columns), end="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="training steps of each network")
    parser.add_argument("--users", type=int, default=128, help="test users")
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    main(**vars(parser.parse_args()))
