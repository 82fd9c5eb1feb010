"""The section on multipath: what each link's stamps show of it over time, and its delay profile."""

from __future__ import annotations

from functools import partial

import numpy as np

from jtr.estimate.tracking.multipath import multipath_note
from jtr.report.chart import Chart, Gallery, Section
from jtr.report.markup import SHORT_NAME, Markup, join, label, paragraph, tag
from jtr.report.panel import TRUTH, Panel, limits
from jtr.report.profiles import Profile
from jtr.report.view import Link, View, percentile

_MOST_CHARTS = 12
_SHOWN_DB = 25  # below the peak, which is just clear of the window's sidelobes
_POWER_SPAN_DB = (-45.0, 10.0)


def multipath(view: View) -> Section | None:
    if not (view.measures_multipath or view.profiles):
        return None
    flagged = [link for link in view.links if view.multipath[link.rows].any()]
    links = sorted(flagged, key=lambda link: -view.multipath[link.rows].mean())[:_MOST_CHARTS]
    parts: list[Gallery | Markup] = []
    if links:
        meaning = (
            "Echoes tilt the band by about as much as they move the range. A steady tilt means a steady error, and "
            "one that scatters means an error that partly averages out. The further deviation is what a burst's "
            "stamp states for echoes that the tilt does not explain."
        )
        which = f" Shown are {len(links)} of {len(flagged):,} such links." * (len(links) < len(flagged))
        parts += [paragraph(meaning + which), Gallery([_measures_chart(view, link) for link in links])]
    if view.profiles:
        parts += _profiles(view)
    elif links:
        parts.append(
            paragraph("For delay profiles, give --responses the file that jtr detect writes with that option.")
        )
    summary = multipath_note(int(view.multipath.sum())) or "No row has the status multipath."
    return Section("Multipath", summary, parts)


def _measures_chart(view: View, link: Link) -> Chart:
    detail = f"{view.multipath[link.rows].mean():.0%} of rows"
    return view.link_chart("multipath", link, detail, partial(_draw_measures, view, link))


def _draw_measures(view: View, link: Link, panel: Panel) -> None:
    rows, time = link.rows, view.time[link.rows]
    tilt_m, beyond_m = (view.speed_mps * view.log.column(name)[rows] for name in ("tilt_s", "multipath_s"))
    half_m = 1.3 * max(np.nan_to_num([percentile(np.abs(tilt_m), 98), percentile(beyond_m, 98), 0.01]))
    panel.frame(view.span, (-half_m, half_m), view.time_label, "tilt, as a length (m)")
    outward = view.track.tx[rows] == link.ends[0]
    panel.dots(time[outward], tilt_m[outward], "estimate", 2.6, label="one way")
    panel.dots(time[~outward], tilt_m[~outward], "truth", 2.6, label="the other way")
    panel.dots(time[beyond_m > 0], beyond_m[beyond_m > 0], "multipath", 2.6, label="further deviation")


def _profiles(view: View) -> list[Gallery | Markup]:
    own = {profile.node: profile for profile in view.profiles if profile.node == profile.sender}
    heard = [profile for profile in view.profiles if profile.node != profile.sender] or view.profiles
    meaning = (
        "Power against path length, from the time that was stamped. Echoes within the main lobe cannot be told from "
        "the first path, and that lobe narrows as the bandwidth grows."
    )
    which = f" Shown are {_MOST_CHARTS} of {len(heard):,} profiles." * (len(heard) > _MOST_CHARTS)
    charts = [_profile_chart(one, own.get(one.node), view.speed_mps) for one in heard[:_MOST_CHARTS]]
    return [paragraph(meaning + which), Gallery(charts)]


def _profile_chart(profile: Profile, own: Profile | None, speed_mps: float) -> Chart:
    def draw(panel: Panel) -> None:
        strong = profile.power_db > profile.power_db.max() - _SHOWN_DB
        span = limits(speed_mps * profile.delay_s[strong], margin=0.5)
        panel.frame(span, _POWER_SPAN_DB, "extra path (m)", "power (dB)")
        for delay_s, power_db in profile.examples:
            panel.curve(speed_mps * delay_s, power_db, "estimate", 0.5, alpha=0.45, label="single bursts")
        if own:
            panel.curve(speed_mps * own.delay_s, own.power_db, "truth", **{**TRUTH, "label": "own burst"})
        panel.curve(speed_mps * profile.delay_s, profile.power_db, "estimate", 1.5, label="mean")

    ends = [label(name) for name in (profile.sender, profile.node) if name]
    title = join([tag("bdi", ends[0]), " → ", tag("bdi", ends[1])]) if profile.sender else tag("bdi", ends[0])
    detail = f"delay profile of {profile.arrivals:,} bursts"
    subject = " to ".join(label(name, SHORT_NAME) for name in ends)
    return Chart("-".join(["delay-profile", *ends]), title, detail, draw, subject=subject)
