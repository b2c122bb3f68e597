"""The plan of one round, with each party's step."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from torch import nn

from torch_bls.auto.settings import Ridge, Settings
from torch_bls.checkpoint import file, pickling
from torch_bls.checkpoint.features import MissingModule
from torch_bls.data.feed import Feed
from torch_bls.errors import PrivacyWarning, warn
from torch_bls.files import replacing
from torch_bls.fleet.exact import ExactCoding
from torch_bls.fleet.masking.envelope import Bytes, Message, checked_bytes, sha256
from torch_bls.fleet.masking.errors import FleetError
from torch_bls.fleet.masking.keys import Key, PublicKey
from torch_bls.fleet.masking.messages import MOST_WORDS, Contribution, Release, Slip, message_in
from torch_bls.fleet.masking.roster import Roster
from torch_bls.fleet.masking.secure_sum import SecureSum
from torch_bls.fleet.plan_file import ENVELOPE, NONCE_BYTES, Agreement, checked_budget
from torch_bls.fleet.private import Privacy, PrivateCoding
from torch_bls.model import BLS
from torch_bls.summaries.fitting import ImpossibleSums, fitted_to
from torch_bls.training.call import RidgeRequest
from torch_bls.training.fitted import Fitted
from torch_bls.training.run import training_mode

_USUAL_DELTA = 1e-5
_MOST_TELLING_EPSILON = 10  # beyond it, a row may change the odds of an outcome 20,000-fold


class Plan:
    """All that the parties of one round agree on. The owner makes it, and sends it to everybody.

    Args:
        model: Gives the layers and the labels. Everybody gets it, so fit it on public rows. The
            rows that it keeps stay out of the plan, and it is not changed.
        devices: The public keys of those that may contribute. Any of them may stay away.
        keyholders: The public keys of those that hold the masks. All must release, and one must be
            honest. A device may be one too.
        min_devices: The fewest that a total may have. By default, all the devices.
        epsilon, delta: Make the total differentially private for each row. The owner and the
            keyholders then need the `dp` extra. `delta` is 1e-5 by default.

    Each message may be passed as its object or as its bytes. One that is refused raises FleetError.

    >>> from pathlib import Path
    >>> from torch_bls import fleet
    >>> x, y = torch.randn(300, 4), torch.randn(300)
    >>> keys = [fleet.Key.generate() for _ in range(2)]
    >>> public = torch_bls.fit((x[:100], y[:100]), enhancement_nodes=20)
    >>> plan = fleet.Plan(public, [key.public for key in keys], [keys[0].public])
    >>> sent = [plan.contribute((x[i::2], y[i::2]), key) for i, key in enumerate(keys)]
    >>> release = plan.release([each.slip for each in sent], keys[0], Path.cwd() / "ledger")
    >>> plan.finish(sent, [release]).report.rows
    300
    """

    def __init__(
        self,
        model: BLS,
        devices: Iterable[PublicKey | bytes],
        keyholders: Iterable[PublicKey | bytes],
        min_devices: int | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
    ) -> None:
        if not isinstance(model, BLS):
            raise TypeError(f"A plan is made from a fitted BLS, not a {type(model).__name__}.")
        fitted = model._require_fitted()
        fitted.require_history()
        roster = Roster(devices, keyholders, min_devices)
        _require_room(fitted, ExactCoding(fitted, len(roster.devices)).entries)
        if epsilon is None and delta is not None:
            raise ValueError("delta goes with epsilon. Pass both, or neither.")
        with training_mode():
            privacy = None
            if epsilon is not None:
                budget = checked_budget(epsilon, _USUAL_DELTA if delta is None else delta)
                privacy = Privacy.of(fitted, *budget)
            layers = file.to_bytes(model.state_dict(), model._settings, fitted)
        agreement = Agreement(os.urandom(NONCE_BYTES), roster, layers, privacy)
        # The owner too goes by the bytes, so that every party has the very same plan.
        self._open(agreement.to_bytes(), pickling.custom_module(model._settings, fitted))
        self._warn_of_lone_device()

    @property
    def digest(self) -> str:
        """The SHA-256 of its file. Parties compare it, by a way that the owner does not control."""
        return self._sum.plan.hex()

    @property
    def devices(self) -> tuple[PublicKey, ...]:
        """The roster. Messages name a device by its place here."""
        return self._sum.roster.devices.keys

    @property
    def keyholders(self) -> tuple[PublicKey, ...]:
        """Messages name a keyholder by its place here."""
        return self._sum.roster.keyholders.keys

    @property
    def min_devices(self) -> int:
        """The fewest that a keyholder releases for."""
        return self._sum.roster.min_devices

    @property
    def epsilon(self) -> float | None:
        """None if the total gets no noise."""
        privacy = self._agreement.privacy
        return None if privacy is None else privacy.epsilon

    @property
    def delta(self) -> float | None:
        """None if the total gets no noise."""
        privacy = self._agreement.privacy
        return None if privacy is None else privacy.delta

    def contribute(self, data: Any, key: Key, sample_weight: Any = None) -> Contribution:
        """A device's step: sum its rows and mask the sums. The data is as for `fit`.

        The contribution goes to the owner, and its `slip` to each keyholder. Keep it until the
        round is over: another call gives other masks, which a release would not cover.
        """
        key = Key._of(key)
        self._sum.roster.devices.number_of(key.public)
        self._warn_of_lone_device()
        with training_mode():
            vector = self._coding.vector_of(Feed(data, sample_weight))
        return self._sum.contribution(vector, key)

    def check(self, message: Contribution | Slip | Release | bytes, key: Key | None = None) -> None:
        """Raise FleetError if this message would be refused. It releases nothing.

        The owner checks each contribution before its slip is passed on. With its `key`, a keyholder
        also learns whether a slip's seed opens. Nobody can check that masked sums are true.
        """
        if isinstance(message, Bytes):
            message = message_in(message)
        if isinstance(message, Release):
            self._sum.check_release(message)
            return
        if isinstance(message, Contribution):
            self._sum.check_contribution(message)
            message = message.slip
        slip = Slip._of(message)
        self._sum.check_slip(slip)
        if key is not None:
            self._sum.seed_in(slip, Key._of(key))

    def release(
        self, slips: Iterable[Slip | bytes], key: Key, ledger: str | os.PathLike[str]
    ) -> Release:
        """A keyholder's step: give the sum of these devices' masks, once for this plan.

        The same slips again, in any order, give the same bytes, and any others are refused.
        `ledger` is the file that remembers this. Keep one for as long as the key.
        """
        noise = self._coding.noise if isinstance(self._coding, PrivateCoding) else None
        return self._sum.release(_several(slips), Key._of(key), Path(ledger), noise)

    def finish(
        self,
        contributions: Iterable[Contribution | bytes],
        releases: Iterable[Release | bytes],
        validation: Any = None,
        ridge: Ridge = "auto",
    ) -> BLS:
        """The owner's step: a new model, learnt from the devices' rows alone.

        `contributions` may be an iterator, of which one is held at a time. `validation` and `ridge`
        are as for `BLS.fit_summary`.
        """
        contributions = _several(contributions)
        releases = _several(releases)
        request = RidgeRequest.of(ridge)
        request.require_judges(validation)
        if request.is_auto and isinstance(self._coding, PrivateCoding):
            request = RidgeRequest.of(self._coding.ridge)
        settings, public = self._public_model()
        with training_mode():
            feed = None if validation is None else Feed(validation)
            if feed is not None:
                feed.first_batch("The validation data")
            total, devices = self._sum.total(contributions, releases)
            try:
                fitted = fitted_to(public, self._coding.contents_of(total, devices), request, feed)
            except ImpossibleSums as error:
                raise FleetError(
                    "The total is spoiled: no rows could have these sums. A device or a keyholder "
                    "has signed wrong numbers, and the masks hide which. Make a new plan."
                ) from error
        return BLS()._adopt(fitted, settings)

    def to_bytes(self) -> bytes:
        """Those of its file."""
        return self._content

    @classmethod
    def from_bytes(cls, content: Bytes, *, features: nn.Module | None = None) -> Self:
        """Read what `to_bytes` gave. No code in it is run. `features` is as for torch_bls.load."""
        plan = cls.__new__(cls)
        plan._open(bytes(checked_bytes(content)), features)
        return plan

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically."""
        with replacing(Path(path)) as temporary:
            temporary.write_bytes(self._content)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, features: nn.Module | None = None) -> Self:
        """Open a file written by `save`. No code in it is run."""
        try:
            return cls.from_bytes(ENVELOPE.read(Path(path).expanduser()), features=features)
        except FleetError as error:
            raise FleetError(f"{path}: {error}") from None

    def _open(self, content: bytes, features: nn.Module | None) -> None:
        self._content = content
        self._agreement = Agreement.from_bytes(content)
        self._features = features
        settings, fitted = self._public_model()
        self._features = pickling.custom_module(settings, fitted)  # a copy, which stays as it is
        roster = self._agreement.roster
        privacy = self._agreement.privacy
        self._coding: ExactCoding | PrivateCoding
        if privacy is None:
            self._coding = ExactCoding(fitted, len(roster.devices))
        elif privacy.flattening.directions.shape[1] == fitted.predictor.nodes.columns:
            self._coding = PrivateCoding(fitted, privacy, len(roster.keyholders))
        else:
            raise ENVELOPE.damage("its terms of privacy do not fit its layers")
        _require_room(fitted, self._coding.entries)
        self._sum = SecureSum(sha256(content), roster, self._coding.entries)

    def _public_model(self) -> tuple[Settings, Fitted]:
        """A new copy, which shares nothing with any other."""
        try:
            settings, fitted = file.from_bytes(
                self._agreement.model, "The plan's model", self._features
            )
            fitted.require_history()
        except MissingModule:
            raise
        except ValueError as error:
            raise FleetError(str(error)) from error
        return settings, fitted

    def _model(self) -> BLS:
        settings, public = self._public_model()
        return BLS()._adopt(public, settings)

    def _warn_of_lone_device(self) -> None:
        if self.min_devices > 1:
            return
        if self.epsilon is None:
            warn(
                "This plan has min_devices=1, so the owner can see one device's sums, and from "
                "them its rows. Ask for more devices, or for epsilon.",
                PrivacyWarning,
            )
        elif self.epsilon > _MOST_TELLING_EPSILON:
            warn(
                f"This plan has min_devices=1, and epsilon={self.epsilon:g} hides next to nothing. "
                "Ask for more devices, or for a smaller epsilon.",
                PrivacyWarning,
            )

    def __bytes__(self) -> bytes:
        return self._content

    def __getstate__(self) -> tuple[bytes, nn.Module | None]:
        return self._content, self._features

    def __setstate__(self, state: tuple[bytes, nn.Module | None]) -> None:
        self._open(*state)

    def __repr__(self) -> str:
        return (
            f"Plan(digest={self.digest}, devices={len(self.devices)}, "
            f"keyholders={len(self.keyholders)}, min_devices={self.min_devices}, "
            f"epsilon={self.epsilon}, delta={self.delta})"
        )


def _several(messages: Any) -> Iterable[Any]:
    """A lone message counts as a list of one."""
    return [messages] if isinstance(messages, Message | Bytes) else messages


def _require_room(fitted: Fitted, entries: int) -> None:
    if entries > MOST_WORDS:
        raise FleetError(
            f"The model's {fitted.predictor.nodes.columns:,} nodes make sums of {entries:,} "
            f"entries, over a plan's limit of {MOST_WORDS:,}. Use fewer nodes."
        )
