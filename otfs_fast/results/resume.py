"""Whether an earlier result is of the same study, so that a run may add to it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..channel.fading import Fading
from ..detection.ep import EP
from ..detection.lmmse import LMMSE
from ..link.link import Link, Unnamed, depends_on_delay_model
from ..simulation.importance.shrinking import ShrinkingFading
from .description import describe, first_difference, may_depend_on_delay_model, uncertainties
from .result import REVISION, Point, Result


def _difference(stored: Any, asked: Any) -> str | None:
    """Where two described links differ in a way that matters, in words."""
    if isinstance(stored, Mapping) and "delay_model" in stored and isinstance(asked, Mapping):
        same_model = {**stored, "delay_model": asked.get("delay_model")}
        found = first_difference(same_model, asked)
        if found or same_model == stored or not may_depend_on_delay_model(asked):
            return found
    return first_difference(stored, asked)


def _sampled(link: Link) -> Link:
    if not isinstance(link, Link):  # no release that had the sampled model by default had users
        return link
    is_open = isinstance(link.delay_model, Unnamed) and link.delay_model != "sampled"
    return replace(link, delay_model="sampled") if is_open else link


def _other_choices(link: Link) -> Iterator[Link]:
    """The link, with the choices that it leaves open made otherwise."""
    if not isinstance(link, Link):
        return
    yield _sampled(link)
    detector = link.detector
    if isinstance(detector, EP | LMMSE) and detector.solver == "auto":
        exact = replace(link, detector=replace(detector, solver="exact"))
        yield from (exact, _sampled(exact))


def as_resumed(links: Mapping[str, Link], earlier: Result) -> tuple[dict[str, Link], list[str]]:
    """The links, with an earlier result's choices where they make none; and what to say of that."""
    stored, notices = list(earlier.scenarios.values()), []
    if earlier.proposal == "shrunk":
        links = {
            label: replace(link, fading=ShrinkingFading.of(link.fading))
            if isinstance(link, Link) and type(link.fading) is Fading
            else link
            for label, link in links.items()
        }

    def takes_a_curve(link: Link) -> bool:
        asked = describe(link)
        match = next((i for i, one in enumerate(stored) if not _difference(one, asked)), None)
        return match is not None and bool(stored.pop(match))

    others = {label: link for label, link in links.items() if not takes_a_curve(link)}
    forms = {
        label: next(filter(takes_a_curve, _other_choices(link)), None) if stored else None
        for label, link in others.items()
    }
    found = {label: form for label, form in forms.items() if form is not None}
    if any(
        form.delay_model != links[label].delay_model and depends_on_delay_model(form)
        for label, form in found.items()
    ):
        notices.append(
            'the earlier result has delay_model "sampled", so this run keeps to it; '
            'start a new result for the default, "continuous"'
        )
        # New curves follow, or the result would compare two models without saying so.
        found = {label: found.get(label) or _sampled(link) for label, link in others.items()}
    return {**links, **found}, notices


def _another_scenario(difference: str) -> ValueError:
    return ValueError(f"the earlier result is from another scenario: {difference}")


def _matches(earlier: Result, fresh: Result) -> dict[str, str]:
    """Today's label for each earlier one, once it is certain that they are the same study."""
    for name in ("seed", "importance", "proposal"):
        if found := first_difference(vars(earlier)[name], vars(fresh)[name], name):
            raise _another_scenario(found)
    if earlier.measures.keys() != fresh.measures.keys():
        raise ValueError(
            f"measures must be those of the earlier result, {list(earlier.measures)}, so that each "
            f"covers all its frames; got {list(fresh.measures)}"
        )
    if found := first_difference(earlier.measures, fresh.measures, "measures"):
        raise _another_scenario(found)
    matches, free = {}, dict(fresh.scenarios)
    for label, stored in earlier.scenarios.items():
        candidates = sorted(free, key=lambda other: other != label)
        match = next((other for other in candidates if not _difference(stored, free[other])), None)
        if match is None:
            found = _difference(stored, free[candidates[0]]) if free else None
            raise _another_scenario(found or f"it has one more curve, {label!r}")
        del free[match]
        matches[label] = match
    return matches


def carried_over(earlier: Result, fresh: Result) -> list[Point]:
    """The earlier points under today's labels."""
    return [
        replace(point, label=match, users=tuple(replace(one, label=match) for one in point.users))
        for label, match in _matches(earlier, fresh).items()
        for point in earlier.curve(label).points
    ]


def caveats(earlier: Result, fresh: Result) -> list[str]:
    """Why frames added now may not be like the earlier ones."""
    pairs: list[tuple[Any, Any, str]] = [
        (earlier.scenarios[label], fresh.scenarios[match], "link")
        for label, match in _matches(earlier, fresh).items()
    ]
    pairs.append((earlier.measures, fresh.measures, "measures"))
    found = list(dict.fromkeys(one for pair in pairs for one in uncertainties(*pair)))
    if REVISION not in earlier.revisions:
        found.append(
            f"the earlier result is from otfs-fast {earlier.library_version}, whose receivers had "
            f"the numerics of revision {max(earlier.revisions)}; frames added now have revision "
            f"{REVISION}, so start a new result if all must be alike"
        )
    return found
