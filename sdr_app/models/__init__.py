"""Correlative channel models. Each has the interface of `base.ChannelModel`."""

from sdr_app.errors import SounderError, suggest
from sdr_app.models.base import ChannelModel
from sdr_app.models.dominant import DominantModel
from sdr_app.models.full import FullModel
from sdr_app.models.kronecker import KroneckerModel
from sdr_app.models.rician import RicianModel
from sdr_app.models.structured import StructuredModel
from sdr_app.models.weichselberger import WeichselbergerModel

MODELS: dict[str, type[ChannelModel]] = {
    "full": FullModel,
    "kronecker": KroneckerModel,
    "structured": StructuredModel,
    "weichselberger": WeichselbergerModel,
    "dominant": DominantModel,
    "rician": RicianModel,
}


def model_class(name: str) -> type[ChannelModel]:
    """The model of this name."""
    if name not in MODELS:
        raise SounderError(f"there is no model '{name}'. {suggest(name, MODELS)}")
    return MODELS[name]
