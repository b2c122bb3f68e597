"""After the pass: leaving every rank with the classes, the sums and the kept rows of all."""

from dataclasses import replace

from torch_bls.data.balance import added_totals
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.ranks import Ranks
from torch_bls.data.tables.cells import note_spelling
from torch_bls.data.targets import ClassTargets
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import SIGN_COLUMNS
from torch_bls.training.draft import Draft, Workspace


def pool_shards(draft: Draft, workspace: Workspace, ranks: Ranks) -> None:
    if ranks.size == 1:
        return
    draft.kept = KeptRows.pooled(ranks.gather(draft.kept))
    draft.fingerprint = sum(ranks.gather(draft.fingerprint)) % 2**64
    draft.class_totals = added_totals(ranks.gather(draft.class_totals))
    for names in ranks.gather(draft.source.level_names):
        for column, spellings in names.items():
            own = draft.source.level_names.setdefault(column, {})
            for code, spelling in spellings.items():
                note_spelling(own, code, spelling)
    with workspace.meter.phase("all-reduce"):
        sums = workspace.system.sums().with_gram()
        if isinstance(draft.targets, ClassTargets):
            sums = _with_all_classes(sums, draft.targets, ranks)
        workspace.open(draft.nodes.columns, draft.nodes.template, _added_up(sums, ranks))


def _with_all_classes(sums: Sums, targets: ClassTargets, ranks: Ranks) -> Sums:
    own_labels = targets.labels
    targets.labels = []
    for labels in ranks.gather(own_labels):
        targets.include(labels)
    places = list(range(SIGN_COLUMNS))
    places += [SIGN_COLUMNS + targets.labels.index(label) for label in own_labels]
    return sums.with_outputs(places, SIGN_COLUMNS + len(targets.labels))


def _added_up(sums: Sums, ranks: Ranks) -> Sums:
    assert sums.gram is not None
    return replace(
        sums,
        rows=sum(ranks.gather(sums.rows)),
        trace=sum(ranks.gather(sums.trace)),
        gram=ranks.add_up(sums.gram),
        rhs=ranks.add_up(sums.rhs),
        energy=ranks.add_up(sums.energy.to(sums.rhs.device)).cpu(),
        sketch=None if sums.sketch is None else ranks.add_up(sums.sketch),
    )
