import numpy as np
import pytest
import torch
from torch import nn

import torch_bls
from tests.support.data import batches

torch_seed = torch.Generator().manual_seed(0)
X = torch.randn(5000, 4, generator=torch_seed)
Y = (X[:, 0] > 0).long()


def fit(data, module, **settings):
    return torch_bls.fit(data, features=module, **{"enhancement_nodes": 30, "seed": 0, **settings})


def test_the_model_keeps_its_own_copy():
    model = fit((X[:200], Y[:200]), module := nn.Linear(4, 8))
    (blank := torch_bls.BLS(features=module)).load_state_dict(model.state_dict())
    before = model(X)
    nn.init.normal_(module.weight)
    assert torch.equal(model(X), before) and torch.equal(blank(X), before)


@pytest.mark.parametrize("way", ["shuffled", "sorted", "a stream"])
def test_it_runs_once_for_each_row(way):
    module, rows = nn.Linear(4, 8), []
    module.register_forward_hook(lambda module, inputs, output: rows.append(len(output)))
    order = Y.argsort() if way == "sorted" else slice(None)
    if way == "a stream":
        model = torch_bls.BLS(features=module, enhancement_nodes=30)
        for batch in batches(X, Y, 500):
            model.partial_fit(batch)
    else:
        fit((X[order], Y[order]), module)
    assert 5000 <= sum(rows) < 5010


class Noting(nn.Module):
    def __init__(self, first, seen):
        super().__init__()
        self.first, self.embedding, self.note = first, nn.Embedding(9, 3), seen.append

    def forward(self, x):
        self.note(x.dtype)
        return x + 0 if x.is_floating_point() else self.embedding(x % 9)


@pytest.mark.parametrize(
    "first", [nn.Embedding(1, 1), nn.Linear(1, 1)], ids=["Embedding", "Linear"]
)
@pytest.mark.parametrize(
    "x", [X[:200], 9 * 2**25 + Y[:200, None]], ids=["floats", "large token ids"]
)
def test_inputs_keep_their_kind(first, x, tmp_path):
    fit((x, Y[:200]), module := Noting(first, seen := [])).save(tmp_path / "model")
    assert (
        torch_bls.load(tmp_path / "model", features=module).predict(x) == Y[:200]
    ).double().mean() > 0.95
    assert set(seen) == {x.dtype}


def test_integer_pixels_reach_a_module_that_takes_only_floats(digits):
    module = nn.Sequential(nn.Flatten(), nn.Linear(64, 50))
    assert torch.equal(
        *(fit((x, digits.y[:300]), module).weight for x in (digits.x[:300].byte(), digits.x[:300]))
    )


@pytest.mark.full
def test_a_hugging_face_text_encoder_with_batches_of_any_length(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    torch.manual_seed(0)
    encoder = transformers.BertModel(
        transformers.BertConfig(vocab_size=20, intermediate_size=16, **sizes)
    )
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    texts = [
        torch.tensor(rng.integers(1, 8, rng.integers(2, 5 + row // 9)) + 9 * y[row])
        for row in range(120)
    ]

    def tokenised(rows):
        ids = nn.utils.rnn.pad_sequence(rows, batch_first=True)
        return {"input_ids": ids, "attention_mask": (ids > 0).long()}

    data = [{**tokenised(rows), "labels": labels} for rows, labels in batches(texts, y, 16)]
    fit(data, encoder).save(tmp_path / "model")
    model = torch_bls.load(tmp_path / "model", features=encoder)
    assert model.feature_nodes == 16 and (model.predict(data).numpy() == y).mean() > 0.95
    alone, padded = model(tokenised(texts[:1])), model(tokenised(texts))[:1]
    torch.testing.assert_close(alone, padded, atol=1e-4, rtol=0)
    with pytest.raises(TypeError, match="only a features module"):
        torch_bls.fit(data)


def test_a_module_that_takes_one_dict_and_returns_one():
    class Towers(nn.Module):
        def forward(self, inputs):
            return {"sentence_embedding": inputs["left"] * inputs["right"].flatten(1)}

    inputs, y = {"left": X[:300, :2], "right": X[:300, 2:, None]}, X[:300, 0] * X[:300, 2] > 0
    assert (fit((inputs, y), Towers()).predict(inputs) == y).double().mean() > 0.85
