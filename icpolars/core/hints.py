"""What to write here, for those who come with another package's arguments."""

from __future__ import annotations

from collections.abc import Collection

from icpolars.core.errors import suggest

FROM_STATUS = (
    "For a time and a status, first make the intervals with `from_status(time=, event=)`, "
    "or with its `censored=` for ADaM's CNSR."
)
_WEIGHTS = (
    "For rows that each stand for several subjects, give the whole counts as `freq=`. "
    "This analysis takes no sampling weights."
)
# Other packages' names, in lower case and without dots or underscores, for each of ours.
_OURS = {
    "by": "group groups groupby arm treatment",
    "over": "study studies",
    "left": "lower lowerbound lowerboundcol l",
    "right": "upper upperbound upperboundcol r",
    "formula": "covariates covs",
    "freq": "count counts frequency",
    "entry": "entrycol truncation",
    "cluster": "clustercol",
    "times": "time timeline t",
    "probs": "p q percentiles quantiles",
    "confidence": "conflevel confint level",
    "resamples": "b bssamples nboot nresamples nperm",
    "seed": "randomstate rng",
    "dist": "distribution family",
    "transform": "conftype",
    "event": "status eventcol eventobserved observed",
    "censored": "cnsr censor",
    "time": "aval duration durations durationcol",
    "time_2": "time2",
    "kind": "type",
}
_OF_A_STATUS = {word for ours in ("event", "censored", "time") for word in [ours, *_OURS[ours].split()]}
_NOT_OFFERED = {
    "entry": "Its method does not allow for late entry. The curves, `rmst_test`, `cox` and "
    "`logrank(method='hypergeometric')` do.",
    "horizon": "Its method does not allow for right truncation. The curves, `rmst_test` and `aft` do.",
}


def hint_for(name: str, parameters: Collection[str]) -> str:
    """After a space, what to write in place of an argument that is not among `parameters`."""
    plain = name.casefold().replace("_", "").replace(".", "")
    if name in _NOT_OFFERED:
        return f" {_NOT_OFFERED[name]}"
    if plain in ("weight", "weights", "weightscol", "sampleweight", "w") and "weights" not in parameters:
        return f" {_WEIGHTS}" if "freq" in parameters else ""
    if plain == "alpha" and "confidence" in parameters:
        return " Give the level of the limits instead, as in confidence=0.95."
    meant = [ours for ours, theirs in _OURS.items() if plain in theirs.split() and ours in parameters]
    hint = f" Did you mean {meant[0]!r}?" if meant else ""
    if plain in _OF_A_STATUS and "left" in parameters:
        return f"{hint} {FROM_STATUS}"
    # The ends are near in spelling to many words, and in meaning to none.
    return hint or suggest(name, (other for other in parameters if other != "right" or plain[:1] == "r"))
