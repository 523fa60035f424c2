"""The usual names of the columns that say whose samples these are, and of which session, trial and stimulus."""

import re

_NUMBER = r"s?( ?(id|idx|index|no|nr|num|number|code|name)s?)?"
_STIMULUS = r"stim(?!s?$)|stimulus|stimuli|video|clip|movie|film|song|track|image|picture|sound"
_USUAL = {
    "subject": rf"(subject|subj|sub|participant|person|user){_NUMBER}|patient ?(id|no|nr|num|number)|pid",
    "session": rf"(session|sess|ses){_NUMBER}",
    "trial": rf"trial{_NUMBER}",
    "epoch": rf"epoch{_NUMBER}",
    "stimulus": rf"({_STIMULUS})({_NUMBER}| ?file)",
    "split": "split",
    "rejected": "(is )?(rejected|reject|bad|art[ie]facts?)",
}
FILE_ROLES = tuple(_USUAL)
_OTHERS = re.compile(
    r"(.* )?(id|identifier|uid|uuid|subject|participant|patient|session|trial)s?( (id|idx|index|no|nr|num|number))?|"
    rf"(run|block|day|visit|recording|record|file|segment|window|part|group|name|sid|volunteer|child){_NUMBER}"
)


def role_of(name: str) -> str:
    """Returns which of `FILE_ROLES` a column of this name usually has, or nothing."""
    return next((role for role, usual in _USUAL.items() if re.fullmatch(usual, _words(name))), "")


def is_named_like_an_id(name: str) -> bool:
    """Whether a name is that of an identifier, although perhaps of nothing that we know, such as a run."""
    return role_of(name) not in ("", "split", "rejected") or bool(_OTHERS.fullmatch(_words(name)))


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()
