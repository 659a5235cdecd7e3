"""Every fault that the receiver corrects or names."""

from sdr_app.sounding.correction.chain_frequency import ChainFrequency
from sdr_app.sounding.correction.chain_gain import ChainGain
from sdr_app.sounding.correction.conjugation import Conjugation
from sdr_app.sounding.correction.droop import Droop
from sdr_app.sounding.correction.iq_image import IqImage
from sdr_app.sounding.correction.spectral_lines import SpectralLines
from sdr_app.sounding.fault_handler import FaultHandler
from sdr_app.sounding.quality.chain_skew import ChainSkew
from sdr_app.sounding.quality.compression import Compression
from sdr_app.sounding.quality.copied_chain import CopiedChain
from sdr_app.sounding.quality.quantisation import Quantisation
from sdr_app.sounding.quality.stale_start import StaleStart

#: Corrections are applied in this order, which undoes the receive chain from its end.
HANDLERS: tuple[type[FaultHandler], ...] = (
    CopiedChain,
    Quantisation,
    Conjugation,
    IqImage,
    ChainGain,
    SpectralLines,
    ChainFrequency,
    Droop,
    Compression,
    ChainSkew,
    StaleStart,
)
