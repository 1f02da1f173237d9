"""PlaSim behind raretail's contract: `model.py start` or `model.py advance`. build.py puts it beside the model."""

import os
import resource
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

HERE = Path(__file__).parent
LATITUDES = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))[::-1]
LONGITUDES = np.arange(64) * 360 / 64
EUROPE = np.outer((LATITUDES > 36) & (LATITUDES < 70), (LONGITUDES > 349) | (LONGITUDES < 25))
START_NOISE = 0.01


def read_state(file):
    """Fortran records, each between two lengths: a name, then its data."""
    data = Path(file).read_bytes()
    records = []
    position = 0
    while position < len(data):
        (length,) = struct.unpack_from("i", data, position)
        records.append(bytearray(data[position + 4 : position + 4 + length]))
        position += length + 8
    return list(zip(records[::2], records[1::2], strict=True))


def write_state(state, file):
    with open(file, "wb") as stream:
        for record in (part for pair in state for part in pair):
            length = struct.pack("i", len(record))
            stream.write(length + record + length)


def field(state, name, dtype=float):
    """A view, through which the state can be changed."""
    return np.frombuffer(next(data for key, data in state if key.strip() == name.encode()), dtype)


def perturb(state, size, rng):
    """Only the surface pressure, and not its global mean. Noise on the whole state crashes the model."""
    waves = field(state, "sp")[2:]
    waves *= 1 + size * rng.normal(size=len(waves))


def hold_the_ground(state, before):
    """In an endless July the soil would go on drying and warming for years. Only its top layer's heat may change."""
    field(state, "dwatc")[:] = field(before, "dwatc")
    field(state, "dsoilt")[EUROPE.size :] = field(before, "dsoilt")[EUROPE.size :]


def one_day(state, holds_the_ground=True):
    """The next state, from a cold start if there is none. One run a day makes segments of any length agree."""
    with tempfile.TemporaryDirectory() as folder:
        for file in (HERE / "inputs").iterdir():
            Path(folder, file.name).symlink_to(file)
        if state:
            field(state, "atsa")[:] = field(state, "naccuout", np.int32)[:] = 0
            write_state(state, f"{folder}/plasim_restart")
        subprocess.run([HERE / "plasim.x"], cwd=folder, check=True)
        after = read_state(f"{folder}/plasim_status")
    if holds_the_ground:
        hold_the_ground(after, state)
    return after


def daily_mean(state):
    """Of the temperature 2 m above the ground, in kelvin."""
    return (field(state, "atsa") / field(state, "naccuout", np.int32)[0]).reshape(EUROPE.shape)


def over_europe(temperature, land):
    return np.average(temperature, weights=EUROPE * land * np.cos(np.radians(LATITUDES))[:, None])


def write_maps(file, days, anomalies):
    with netcdf_file(file, "w") as maps:
        for name, values in (("time", days), ("lat", LATITUDES), ("lon", LONGITUDES)):
            maps.createDimension(name, len(values))
            maps.createVariable(name, "d", (name,))[:] = values
        maps.createVariable("anomaly", "f", ("time", "lat", "lon"))[:] = anomalies


def allow_a_large_stack():
    resource.setrlimit(resource.RLIMIT_STACK, (resource.getrlimit(resource.RLIMIT_STACK)[1],) * 2)


def main(command):
    allow_a_large_stack()
    rng = np.random.default_rng(int(os.environ["RARETAIL_SEED"]))
    climate = np.load(HERE / "climate.npz")
    first, last = (round(float(os.environ[name])) for name in ("RARETAIL_T0", "RARETAIL_T1"))
    if command == "start":
        state = read_state(rng.choice(sorted((HERE / "states").iterdir())))
        perturb(state, START_NOISE, rng)
        anomalies = {0: daily_mean(state) - climate["mean"]}
    else:
        state = read_state(Path(os.environ["RARETAIL_IN"], "restart", "state"))
        perturb(state, float(os.environ["RARETAIL_CLONE_NOISE"]), rng)
        anomalies = {}
        for day in range(first + 1, last + 1):
            state = one_day(state)
            anomalies[day] = daily_mean(state) - climate["mean"]
    Path("restart").mkdir()
    write_state(state, "restart/state")
    write_maps("maps.nc", list(anomalies), list(anomalies.values()))
    rows = [f"{day},{over_europe(anomaly, climate['land']):.9g}" for day, anomaly in anomalies.items()]
    Path("observables.csv").write_text("\n".join(["t,europe", *rows, ""]))


if __name__ == "__main__":
    main(sys.argv[1])
