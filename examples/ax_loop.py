"""A level set in Ax: our model and our criterion choose the trials. It needs `pip install ax-platform`."""

import logging

import numpy as np
from ax import Client, RangeParameterConfig
from ax.adapter.registry import Generators, MBM_X_trans
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from botorch.models.transforms import Standardize

from adabatch.acquisition import ContourUCB
from adabatch.models import ReplicatedGP

THRESHOLD, FIRST_TRIALS = 560.0, 8


def stress(load, span):
    return 500 + load * span**2 / 4


def level_set_client(model=ReplicatedGP, criterion=ContourUCB):
    """`model` may be BoTorch's own `SingleTaskGP` too."""
    config = ModelConfig(botorch_model_class=model, outcome_transform_classes=[Standardize])
    contour = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={
            # Ax's transforms of the outputs are left out, as they would change the threshold's units.
            "transforms": MBM_X_trans,
            "surrogate_spec": SurrogateSpec([config]),
            "botorch_acqf_class": criterion,
            "botorch_acqf_options": {"threshold": THRESHOLD},
        },
        generator_gen_kwargs={
            "model_gen_options": {"optimizer_kwargs": {"num_restarts": 4, "raw_samples": 128}}
        },
    )
    start = GenerationNode(
        "start",
        [GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": 0})],
        transition_criteria=[MinTrials(FIRST_TRIALS, transition_to="contour")],
    )
    client = Client(random_seed=0)
    client.configure_experiment(
        [RangeParameterConfig("load", (10, 50), "float"), RangeParameterConfig("span", (1, 5), "float")]
    )
    # Ax wants an objective; the criterion takes no notice of its sense.
    client.configure_optimization("stress")
    client.set_generation_strategy(GenerationStrategy(nodes=[start, GenerationNode("contour", [contour])]))
    return client


def run(client, trials, rng, known_error=True):
    """The true mean at each trial."""
    means = []
    for _ in range(trials):
        ((index, setting),) = client.get_next_trials(1).items()
        means.append(stress(**setting))
        output = rng.normal(means[-1], 2.0)
        client.complete_trial(index, {"stress": (output, 2.0) if known_error else output})
    return np.array(means)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    client = level_set_client()
    picks = run(client, FIRST_TRIALS + 8, np.random.default_rng(0))[FIRST_TRIALS:]
    client.save_to_json_file("contour.json")
    print(f"The stress at the picks, for a threshold of {THRESHOLD:g}:", picks.round())
