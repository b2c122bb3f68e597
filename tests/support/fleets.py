"""A fleet's parties in one process."""

from torch_bls import fleet


class Parties:
    def __init__(self, model, folder, devices=3, keyholders=2, **terms):
        self.folder = folder
        self.devices = [fleet.Key.generate() for _ in range(devices)]
        self.keyholders = [fleet.Key.generate() for _ in range(keyholders)]
        self.model = model
        self.plan = self.new_plan(**terms)

    def new_plan(self, **terms):
        rosters = ([key.public for key in keys] for keys in (self.devices, self.keyholders))
        return fleet.Plan(self.model, *rosters, **terms)

    def contributions(self, shards):
        return [self.plan.contribute(*each) for each in zip(shards, self.devices, strict=False)]

    def release(self, contributions, number=0):
        slips = [each.slip for each in contributions]
        return self.plan.release(slips, self.keyholders[number], self.folder / f"ledger{number}")

    def releases(self, contributions):
        return [self.release(contributions, number) for number in range(len(self.keyholders))]

    def learn(self, shards, **options):
        contributions = self.contributions(shards)
        return self.plan.finish(contributions, self.releases(contributions), **options)
