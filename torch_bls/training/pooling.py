"""After the pass, every rank adds up the summaries of all."""

import functools
import operator
from dataclasses import replace

from torch_bls.data.ranks import Ranks
from torch_bls.data.tables.cells import note_spelling
from torch_bls.data.tables.schema import LevelNames
from torch_bls.nn.nodes import Nodes
from torch_bls.training.summary import Summary


def pooled(own: Summary, ranks: Ranks) -> Summary:
    """The ranks have one basis already, so that is not sent."""
    if ranks.size == 1:
        return own
    sums = own.own_sums().with_gram()
    assert sums.gram is not None
    # The Gram matrices are too large for each rank to hold all, so they are added up in place.
    light = replace(
        sums,
        gram=None,
        factor=None,
        rhs=sums.rhs.cpu(),
        sketch=None if sums.sketch is None else sums.sketch.cpu(),
    )
    shards = ranks.gather((own.basis.labels, light, own.fingerprint, own.kept))
    summaries = [
        Summary(basis=own.basis.with_labels(labels), sums=part, fingerprint=fingerprint, kept=kept)
        for labels, part, fingerprint, kept in shards
    ]
    total = functools.reduce(operator.add, summaries)
    light = total.own_sums()
    gram = ranks.add_up(sums.gram)
    sketch = None if light.sketch is None else light.sketch.to(gram)
    return replace(total, sums=replace(light, gram=gram, rhs=light.rhs.to(gram), sketch=sketch))


def pooled_spellings(own: LevelNames, nodes: Nodes, ranks: Ranks) -> LevelNames:
    """Only of the levels that the nodes know, since each row may have another."""
    known = {
        column: {code: own[column][code] for code in codes if code in own.get(column, ())}
        for column, codes in nodes.known_levels.items()
    }
    spellings: LevelNames = {column: {} for column in known}
    for shard in ranks.gather(known):
        for column, names in shard.items():
            for code, name in names.items():
                note_spelling(spellings[column], code, name)
    return spellings
