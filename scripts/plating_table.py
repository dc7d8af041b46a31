"""Writes the anode potentials that the plating check looks up: `make plating-table`.

Each case is a constant-current charge from empty in PyBaMM's Doyle-Fuller-Newman (P2D) model.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

PARAMETERS = "OKane2022"
"""An LG M50 energy cell. Its thick anode plates sooner than a vehicle cell's, the safe side."""
TEMPERATURES_C = (-20, -10, 0, 10, 20, 30, 45)
C_RATES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
SOCS = tuple(round(0.05 * step, 2) for step in range(1, 21))
_ANODE = "Negative electrode surface potential difference at separator interface [V]"


def anode_mv(temperature_c: float, c_rate: float) -> list[int]:
    """At each of `SOCS`. Past the voltage limit, the last value stands."""
    values = pybamm.ParameterValues(PARAMETERS)
    values.set_initial_state(0.0)
    capacity_ah, kelvin = values["Nominal cell capacity [A.h]"], temperature_c + 273.15
    values.update(
        {
            "Ambient temperature [K]": kelvin,
            "Initial temperature [K]": kelvin,
            "Current function [A]": -c_rate * capacity_ah,
            # Above any charger's limit, so that the table also covers one that does not taper.
            "Upper voltage cut-off [V]": 4.5,
        }
    )
    simulation = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values)
    end_s = 3600 / c_rate
    solution = simulation.solve([0, end_s], t_interp=np.linspace(0, end_s, 201))
    volts = np.interp(SOCS, solution.t / end_s, solution[_ANODE].entries)
    return [round(1000 * value) for value in volts.tolist()]


def main(out: Path) -> None:
    heading = {
        "source": f"PyBaMM {pybamm.__version__}, isothermal DFN model, parameters {PARAMETERS}",
        "temperature_c": TEMPERATURES_C,
        "c_rate": C_RATES,
        "soc": SOCS,
    }
    blocks = (
        ",\n  ".join(json.dumps(anode_mv(degrees, c_rate)) for c_rate in C_RATES)
        for degrees in TEMPERATURES_C
    )
    lines = [f'"{key}": {json.dumps(value)}' for key, value in heading.items()]
    lines.append('"anode_mv": [\n [' + "],\n [".join(blocks) + "]\n]")
    out.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
