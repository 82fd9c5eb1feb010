"""A link's filter with the carrier's phase and frequency as further rows. It takes the packets that the stamps' own
filter has judged, and that filter stays beside it as the check on what the carrier says."""
