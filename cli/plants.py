"""The true system that `--plant` names, for the commands that hold a table against one."""

from argparse import Namespace

from ..gains_store.errors import located
from ..gains_store.model import Model
from ..gains_store.model.file import load_model
from ..sim.checks.expectations import check_plant


def load_plant(arguments: Namespace, model: Model) -> Model | None:
    """None without the option. One that does not suit the model is refused, by its file's name."""
    if not arguments.plant:
        return None
    plant = load_model(arguments.plant, dt=arguments.dt)
    with located(arguments.plant):
        check_plant(model, plant)
    return plant
