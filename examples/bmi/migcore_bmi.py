"""A study's stepper behind the Basic Model Interface (BMI 2.0), by which frameworks couple models.

    cd examples/bmi
    bmi-test migcore_bmi:Migcore --root-dir . --config-file migcore.toml

There is one grid, whose nodes are the study's zones. Time is in years since the base year.
"""

import tomllib
from pathlib import Path

import numpy as np
from bmipy import Bmi

from migcore import study

PEOPLE = "human_population__count"
ATTRACTIVENESS = "human_population_migration__attractiveness_factor"
INTENSITY = "human_population_migration__intensity_factor"
TARGET = "human_population__target_count"  # For the next step alone. It is NaN in a zone that has none.
COMPONENTS = {
    "human_population_births__count": "births",
    "human_population_deaths__count": "deaths",
    "human_population_internal_arrivals__count": "internal_in",
    "human_population_internal_departures__count": "internal_out",
}


class Migcore(Bmi):
    def initialize(self, config_file):
        settings = tomllib.loads(Path(config_file).read_text("utf-8"))
        folder = Path(config_file).parent / settings["study"] if "study" in settings else study.demo_folder()
        self._stepper = study.stepper(folder)
        self._base_year = self._stepper.year
        self._years = settings["years"]
        zones = len(self._stepper.zones)
        self._values = {name: np.zeros(zones) for name in (PEOPLE, *COMPONENTS)}
        self._values |= {ATTRACTIVENESS: self._stepper.attractiveness, INTENSITY: self._stepper.intensity}
        self._values[TARGET] = np.full(zones, np.nan)
        self._read_outputs()

    def _read_outputs(self):
        self._values[PEOPLE][:] = self._stepper.population.sum(axis=(0, 1))
        components = self._stepper.components
        for name, own in COMPONENTS.items():
            self._values[name][:] = components[own].sum(axis=0)

    def update(self):
        self._stepper.step(targets=self._values[TARGET])
        self._values[TARGET][:] = np.nan
        self._read_outputs()

    def update_until(self, time):
        """There are no parts of a step, so this stops at the last step that ends by then."""
        while self.get_current_time() + self.get_time_step() <= time:
            self.update()

    def finalize(self):
        self._stepper = None

    # The model and its time

    def get_component_name(self):
        return "migcore"

    def get_input_var_names(self):
        return ATTRACTIVENESS, INTENSITY, TARGET

    def get_output_var_names(self):
        return PEOPLE, *COMPONENTS

    def get_input_item_count(self):
        return len(self.get_input_var_names())

    def get_output_item_count(self):
        return len(self.get_output_var_names())

    def get_start_time(self):
        return 0.0

    def get_current_time(self):
        return float(self._stepper.year - self._base_year)

    def get_end_time(self):
        return float(self._years)

    def get_time_step(self):
        return float(self._stepper.ages[1])

    def get_time_units(self):
        return "year"

    # Variables

    def get_var_grid(self, name):
        return 0

    def get_var_type(self, name):
        return str(self._values[name].dtype)

    def get_var_units(self, name):
        return "1"

    def get_var_itemsize(self, name):
        return self._values[name].itemsize

    def get_var_nbytes(self, name):
        return self._values[name].nbytes

    def get_var_location(self, name):
        return "node"

    def get_value_ptr(self, name):
        return self._values[name]

    def get_value(self, name, dest):
        dest[:] = self._values[name]
        return dest

    def get_value_at_indices(self, name, dest, inds):
        dest[:] = self._values[name][inds]
        return dest

    def set_value(self, name, src):
        self.set_value_at_indices(name, slice(None), src)

    def set_value_at_indices(self, name, inds, src):
        if name not in self.get_input_var_names():
            raise KeyError(f"{name} is not an input.")
        self._values[name][inds] = src

    # The grid is a row of zones, one unit apart.

    def get_grid_type(self, grid):
        return "uniform_rectilinear"

    def get_grid_rank(self, grid):
        return 1

    def get_grid_size(self, grid):
        return len(self._stepper.zones)

    def get_grid_node_count(self, grid):
        return self.get_grid_size(grid)

    def get_grid_shape(self, grid, shape):
        shape[:] = self.get_grid_size(grid)
        return shape

    def get_grid_spacing(self, grid, spacing):
        spacing[:] = 1.0
        return spacing

    def get_grid_origin(self, grid, origin):
        origin[:] = 0.0
        return origin

    def _not_for_this_grid(self, grid, out=None):
        raise NotImplementedError("That is for other types of grid.")

    get_grid_x = get_grid_y = get_grid_z = _not_for_this_grid
    get_grid_edge_count = get_grid_edge_nodes = _not_for_this_grid
    get_grid_face_count = get_grid_face_edges = get_grid_face_nodes = get_grid_nodes_per_face = _not_for_this_grid
