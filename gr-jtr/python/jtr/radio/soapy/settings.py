"""A profile's `[soapy]` table."""

from typing import Literal

from pydantic import Field

from jtr.log.settings import Settings


class SoapySettings(Settings):
    """What only a SoapySDR radio needs; a Pluto ignores it. An antenna that is not named is left to the driver."""

    channel: int = Field(0, ge=0, le=63)
    rx_antenna: str | None = None
    tx_antenna: str | None = None
    hardware_time: Literal["auto", "never", "required"] = "auto"
