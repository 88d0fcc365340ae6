"""What an env reports about a car beside its observation: nested, or flat and numeric."""

from typing import Any

import numpy as np

from f0_gym.sim.state import ALL_TERMS, CAR, CONTACT, CRASH_KINDS, REWARD_TERMS, World


def _offset(record: Any, name: str) -> int:
    return record.fields[name][1]


INFO_FORMS = ("nested", "flat")
LONGEST_ITTC = 60.0  # s; flat infos are finite, as sums and normalisers need
_SCORES = ("laps", "progress", "rank", "finished", "crash", "ittc", "time")
_CONTACTS = ("touch", "touches", "crashes", "faults", "restarted")
_FLAT_TERMS = tuple(f"reward_{name}" for name in ALL_TERMS)
# A car's record with only these fields, which one call reads in a quarter of the time of five.
_CONTACT_VIEW = np.dtype(
    {
        "names": _CONTACTS,
        "formats": [CONTACT[name] for name in _CONTACTS],
        "offsets": [_offset(CAR, "contact") + _offset(CONTACT, name) for name in _CONTACTS],
        "itemsize": CAR.itemsize,
    }
)


def report_car(
    world: World, race: int, car: int, slides: bool, flat: bool
) -> tuple[float, bool, bool, dict[str, Any]]:
    """One car's reward, termination, truncation and info, as plain Python values."""
    reward, progress, ittc, time, laps, rank, crash, finished, terminated, truncated = (
        world.scores.item(race, car)
    )
    terms = world.terms[race, car].tolist()
    gain, elapsed, crashes, lap, finish, win, overtake, steering, touch, fault = terms
    info: dict[str, Any] = {
        "laps": laps,
        "lap_times": world.lap_times[race, car, :laps].tolist() if laps else [],
        "progress": progress,
        "rank": rank,
        "finished": finished,
        "crash": crash if flat else CRASH_KINDS[crash],
        "ittc": ittc,
        "time": time,
    }
    if flat:
        lap_times = info.pop("lap_times") or [0.0]
        info["last_lap_time"] = lap_times[-1]
        info["best_lap_time"] = min(lap_times)
        info["ittc"] = min(ittc, LONGEST_ITTC)
        info.update(zip(_FLAT_TERMS, terms if slides else terms[: len(REWARD_TERMS)], strict=False))
    else:
        info["rewards"] = {  # REWARD_TERMS written out, which is three times as quick as a zip
            "progress": gain,
            "time": elapsed,
            "crash": crashes,
            "lap": lap,
            "finish": finish,
            "win": win,
            "overtake": overtake,
            "steering": steering,
        }
    if slides:
        info.update(zip(_CONTACTS, world.cars.view(_CONTACT_VIEW).item(race, car), strict=True))
        if not flat:
            info["touch"] = CRASH_KINDS[info["touch"]]
            info["rewards"].update(touch=touch, fault=fault)
    return reward, terminated, truncated, info


def report_races(world: World, car: int | slice, slides: bool, flat: bool) -> dict[str, Any]:
    """The infos of all races as arrays, for one car or a slice of them."""
    scores = world.scores[:, car]
    lap_times = world.lap_times[:, car]
    terms = world.terms[:, car].copy()
    names = ALL_TERMS if slides else REWARD_TERMS
    infos: dict[str, Any] = {name: scores[name].copy() for name in _SCORES}
    if flat:
        driven = lap_times[..., : max(infos["laps"].max(), 1)]
        last = np.take_along_axis(driven, np.maximum(infos["laps"] - 1, 0)[..., None], -1)
        has_lap = infos["laps"] > 0
        infos["last_lap_time"] = np.where(has_lap, last[..., 0], 0.0)
        infos["best_lap_time"] = np.where(has_lap, np.fmin.reduce(driven, axis=-1), 0.0)
        np.minimum(infos["ittc"], LONGEST_ITTC, out=infos["ittc"])
        infos.update({_FLAT_TERMS[index]: terms[..., index] for index in range(len(names))})
    else:
        infos["lap_times"] = lap_times.copy()
        infos["rewards"] = {name: terms[..., index] for index, name in enumerate(names)}
    if slides:
        contacts = world.cars["contact"][:, car]
        infos.update({name: contacts[name].copy() for name in _CONTACTS})
    return infos
