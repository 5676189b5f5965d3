"""The models that come with the package, by their names in a configuration."""

from meanfield.models.base import Model
from meanfield.models.bernard import Bernard
from meanfield.models.delay_cell import DelayCell
from meanfield.models.desai_zwanzig import DesaiZwanzig
from meanfield.models.gonze import Gonze
from meanfield.models.goodwin import Goodwin
from meanfield.models.kuramoto import Kuramoto
from meanfield.models.leloup_goldbeter import LeloupGoldbeter
from meanfield.models.locke import Locke

BUILT_IN: dict[str, type[Model]] = {
    model.label(): model
    for model in (
        Goodwin,
        Locke,
        Gonze,
        Bernard,
        DelayCell,
        LeloupGoldbeter,
        Kuramoto,
        DesaiZwanzig,
    )
}
