"""Every fault that the receiver corrects or names."""

from sdr_app.sounding.fault_handler import FaultHandler

#: Corrections are applied in this order, which undoes the receive chain from its end.
HANDLERS: tuple[type[FaultHandler], ...] = ()
