import subprocess
import sys

import pytest
import torch
from botorch.utils.datasets import SupervisedDataset

from mfbo_uq import LMGP, InputError

NAMES = ["a", "metal_OH_PARAM_0", "metal_OH_PARAM_1", "metal_OH_PARAM_2", "source", "b"]
CLIENT = """
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig as Choice, RangeParameterConfig as Range
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
import mfbo_uq

client = Client()
client.configure_experiment([
    Choice("metal", ["Fe", "Co", "Ni"], "str", is_ordered=False),
    Choice("source", [0, 1], "int", is_ordered=True),
    Range("a", (0, 1), "float"),
])
client.configure_optimization("y")
model_class = getattr(mfbo_uq, sys.argv[1])
config = ModelConfig(botorch_model_class=model_class, model_options={"source_feature": 1})
options = {"surrogate_spec": SurrogateSpec(model_configs=[config])}
node = GenerationNode("ours", [GeneratorSpec(Generators.BOTORCH_MODULAR, options)])
client.set_generation_strategy(GenerationStrategy(nodes=[node]))
for i in range(8):
    trial = client.attach_trial({"metal": ["Fe", "Co", "Ni"][i % 3], "source": i % 2, "a": i / 8})
    client.complete_trial(trial, {"y": i / 8 + i % 2})
client.save_to_json_file("client.json")
client = Client.load_from_json_file("client.json")
strategy = client._generation_strategy
strategy.fit(client._experiment)
adapter = strategy.adapter
assert abs(client.predict([{"metal": "Co", "source": 0, "a": 0.5}])[0]["y"][0] - 0.5) < 0.2
print(adapter.parameters[adapter.generator.surrogate.model.source_feature])
"""


def column(source, names=NAMES):
    data = SupervisedDataset(
        torch.zeros(2, len(names)), torch.zeros(2, 1), feature_names=names, outcome_names=["y"]
    )
    return LMGP.construct_inputs(data, source_feature=source)["source_feature"]


@pytest.mark.parametrize("source", ["source", 2, -2, 4])
def test_the_source_is_found_after_one_hot_encoding(source):
    assert column(source) == 4


@pytest.mark.parametrize(("source", "message"), [("metal", "ordered choice"), ("lab", "a, metal")])
def test_a_source_that_cannot_be_found_is_named(source, message):
    with pytest.raises(InputError, match=message):
        column(source)


@pytest.mark.parametrize("kind", ["LMGP", "MultiSourceGP"])
def test_a_client_is_saved_loaded_and_fitted(tmp_path, kind):
    pytest.importorskip("ax")
    command = [sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path!r}" + CLIENT, kind]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split()[-1:] == ["source"], done.stderr
