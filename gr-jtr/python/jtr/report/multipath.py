"""The section on multipath: what each link's stamps show of it over time, and its delay profile."""

from __future__ import annotations

import numpy as np

from jtr.estimate.tracking.multipath import multipath_note
from jtr.report.chart import Chart, limits
from jtr.report.markup import Markup, card, join, label, legend, section, tag
from jtr.report.profiles import Profile
from jtr.report.view import Link, View, percentile

_MOST_CHARTS = 12
_SHOWN_DB = 25  # below the peak, which is just clear of the window's sidelobes
_POWER_SPAN_DB = (-45.0, 10.0)


def multipath(view: View) -> Markup:
    flagged = [link for link in view.links if view.multipath[link.rows].any()]
    links = sorted(flagged, key=lambda link: -view.multipath[link.rows].mean())[:_MOST_CHARTS]
    parts: list[object] = []
    if links:
        meaning = (
            "Echoes tilt the band by about as much as they move the range. A steady tilt means a steady error, and "
            "one that scatters means an error that partly averages out."
        )
        which = f" Shown are {len(links)} of {len(flagged):,} such links." * (len(links) < len(flagged))
        keys = {"estimate": "tilt, one way", "c1": "tilt, the other way", "multipath": "deviation beyond the tilt"}
        size = _size(len(links))
        parts += [_note(meaning + which), legend(keys), _cards([_measures_card(view, link, size) for link in links])]
    if view.profiles:
        parts += _profiles(view)
    elif links:
        parts.append(_note("For delay profiles, give --responses the file that jtr detect writes with that option."))
    summary = multipath_note(int(view.multipath.sum())) or "No row has the status multipath."
    return section("Multipath", summary, *parts)


def _measures_card(view: View, link: Link, size: tuple[int, int]) -> Markup:
    rows, time = link.rows, view.time[link.rows]
    tilt_m, beyond_m = (view.speed_mps * view.log.column(name)[rows] for name in ("tilt_s", "multipath_s"))
    half_m = 1.3 * max(np.nan_to_num([percentile(np.abs(tilt_m), 98), percentile(beyond_m, 98), 0.01]))
    chart = Chart(size, view.span, (-half_m, half_m), view.time_label, "as a length (m)")
    outward = view.track.tx[rows] == link.ends[0]
    for side, style in ((outward, "estimate bold"), (~outward, "c1 bold")):
        chart.dots(time[side], tilt_m[side], style)
    chart.dots(time[beyond_m > 0], beyond_m[beyond_m > 0], "multipath bold")
    return card(view.link_name(link), f"{view.multipath[rows].mean():.0%} of rows", chart.svg())


def _profiles(view: View) -> list[object]:
    own = {profile.node: profile for profile in view.profiles if profile.node == profile.sender}
    heard = [profile for profile in view.profiles if profile.node != profile.sender] or view.profiles
    meaning = (
        "Power against path length, from the time that was stamped. Echoes within the main lobe cannot be told from "
        "the first path, and that lobe narrows as the bandwidth grows."
    )
    which = f" Shown are {_MOST_CHARTS} of {len(heard):,} profiles." * (len(heard) > _MOST_CHARTS)
    keys = {"estimate": "mean", "estimate faint": "single bursts"} | ({"truth": "the node's own burst"} if own else {})
    shown = heard[:_MOST_CHARTS]
    cards = [_profile_card(one, own.get(one.node), view.speed_mps, _size(len(shown))) for one in shown]
    return [_note(meaning + which), legend(keys), _cards(cards)]


def _profile_card(profile: Profile, own: Profile | None, speed_mps: float, size: tuple[int, int]) -> Markup:
    strong = profile.power_db > profile.power_db.max() - _SHOWN_DB
    span = limits(speed_mps * profile.delay_s[strong], margin=0.5)
    chart = Chart(size, span, _POWER_SPAN_DB, "extra path (m)", "power (dB)")
    for delay_s, power_db in profile.examples:
        chart.curve(speed_mps * delay_s, power_db, "estimate thin faint")
    if own:
        chart.curve(speed_mps * own.delay_s, own.power_db, "truth")
    chart.curve(speed_mps * profile.delay_s, profile.power_db, "estimate bold")
    sender = [tag("bdi", label(profile.sender)), " → "] if profile.sender else []
    title = join([*sender, tag("bdi", label(profile.node))])
    return card(title, f"delay profile of {profile.arrivals:,} bursts", chart.svg())


def _size(charts: int) -> tuple[int, int]:
    return {1: (1140, 260), 2: (560, 230)}.get(charts, (366, 180))


def _cards(cards: list[Markup]) -> Markup:
    return tag("div", *cards, class_=f"cards of{min(len(cards), 3)}")


def _note(text: str) -> Markup:
    return tag("p", text, class_="note")
