"""The common-state filter: its cost, and day-ahead forecasts of real electricity load."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import main, show, table, timed
from scipy import linalg

import dynzoo as dz
from dynzoo import electricity


def cost() -> None:
    from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE, KalmanFilter

    def problem(n: int, m: int) -> tuple[np.ndarray, ...]:
        return tuple(np.random.default_rng(0).standard_normal((n, m, *rest)) for rest in ((), (20,), (3,)))

    def ours(data: tuple[np.ndarray, ...]) -> float:
        return timed(lambda: dz.cscdlm_filter(*data, V=1, W=0.01, own_W=0.01, C0=1), 4)[1]

    show("Seconds for 2,400 series", ours(problem(100, 2400)), "240", ours(problem(100, 240)))
    y, H, F = data = problem(100, 240)
    design = np.array([np.hstack([h, linalg.block_diag(*f)]) for h, f in zip(H, F)]).transpose(1, 2, 0)
    peer = KalmanFilter(
        240,
        740,
        nobs=100,
        transition=np.eye(740),
        selection=np.eye(740),
        obs_cov=np.eye(240),
        state_cov=0.01 * np.eye(740),
    )
    peer.bind(y)
    peer["design"] = design
    peer.initialize_known(np.zeros(740), np.eye(740))
    show(
        "Filters a second at 240 series",
        1 / ours(data),
        "statsmodels",
        1 / timed(lambda: peer.filter(conserve_memory=MEMORY_CONSERVE))[1],
    )


def designs(data: pd.DataFrame, demand: str, temperature: str) -> tuple[pd.DataFrame, Any, Any]:
    """Log load by day and hour, and its common and own designs. The day's true temperatures count as known."""
    y = np.log(electricity.by_day(data[demand]))
    holidays = data.index[data["holiday"] > 0].normalize() if "holiday" in data else ()
    calendar = electricity.day_types(y.index, holidays)
    year_end = (y.index.strftime("%m-%d") >= "12-24") | (y.index.strftime("%m-%d") <= "01-04")
    calendar["year end"] = (1 - calendar["Saturday"] - calendar["Sunday"] - calendar["holiday"]) * year_end

    def degrees(kind: str, hourly: pd.Series) -> dict[str, pd.DataFrame]:
        return {kind + name: x for name, x in electricity.degrees(electricity.by_day(hourly), 17, 18).items()}

    weather = degrees("", data[temperature]) | degrees("stored ", data[temperature].ewm(halflife=4).mean())
    weather["cooling squared"] = weather["cooling"] ** 2 / 10
    slow = degrees("slow ", data[temperature].ewm(halflife=24).mean())
    earlier = {f"yesterday's {name}": x.shift() for name, x in (weather | {"holiday": calendar["holiday"]}).items()}
    gap = y - y.iloc[:7].mean()
    earlier |= {"yesterday": gap.shift(), "yesterday's mean": gap.mean(axis=1).shift(), "last week": gap.shift(7)}
    evening = {"last evening": gap[20].shift(), "last night": gap[23].shift()}
    if "price_cad_mwh" in data:
        earlier["price"] = np.arcsinh(electricity.by_day(data["price_cad_mwh"]).shift() / 20)

    effects = {"level": 1.0} | calendar | weather | slow | earlier | evening
    splines = dict.fromkeys(effects, 4) | dict.fromkeys(slow, 2) | dict.fromkeys([*evening, "year end"], 6)
    splines |= dict.fromkeys(["Monday", "Saturday", "Sunday", "holiday"], 12) | {"level": 24}
    return y[8:-1], electricity.design(y, effects, splines)[8:-1], electricity.design(y, {"level": 1.0})[8:-1]


def day_ahead(
    y: pd.DataFrame, common: Any, own: Any, first: int, settings: dict[str, Any], stride: int = 1
) -> dict[str, float]:
    """Forecast every `stride`-th day from row `first` on. The filter's own errors see each hour's parent."""
    settings = dict(settings)
    own = own.values if settings.pop("own") else own.values[..., :0]
    form = settings.pop("parents")
    parents = {hour: [hour - 1] for hour in range(1, 24)} if form else None
    start = common["regressor"].str.startswith("level").values * y[:7].mean(axis=None) * (form != "data")
    settings |= {"parents_form": form or "data", "V": 1e-3, "approximate_beta": 0.995, "m0": start}
    common = common.values
    running = dz.cscdlm_filter(y[:first], common[:first], own[:first], parents, C0=0.01, own_C0=0.01, **settings)
    rows = []
    for t in range(first, len(y), stride):
        draws = running.forecast(1, common[t : t + 1], own[t : t + 1], 1000, random_seed=t)["y"].values[0, :, 0]
        rows.append(np.quantile(draws, [0.025, 0.5, 0.975], axis=0) - y.iloc[t].to_numpy())
        block = slice(t, t + stride)
        running.update(y[block], common[block], own[block])
    low, middle, high = np.moveaxis(rows, 1, 0)
    return {
        "MAPE": np.nanmean(np.abs(np.expm1(middle))),
        "coverage": np.mean(((low < 0) & (high > 0))[~np.isnan(middle)]),
        "MAPE given parents": np.nanmean(np.abs(np.expm1(-running.errors[first:].to_numpy()))),
    }


def in_percent(scores: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.2%}" for name, value in scores.items())


def victoria() -> None:
    y, common, own = designs(table("electricity_victoria_hourly_2012_2014.csv"), "demand_mw", "temperature_c")
    split = y.index.searchsorted("2014")

    def in_2013(settings: dict[str, Any]) -> float:
        return day_ahead(y[:split], common[:split], own[:split], split - 365, settings, 4)["MAPE"]

    for form, has_own in (("", False), ("", True), ("residuals", True), ("data", True)):
        grid = product((0.997, 0.999), (0.7, 0.8, 0.97) if has_own else (1.0,))
        best = min(({"parents": form, "own": has_own, "delta": d, "own_delta": o} for d, o in grid), key=in_2013)
        print(best, "2014:", in_percent(day_ahead(y, common, own, split, best)), flush=True)


def ontario() -> None:
    """With the settings that Victoria chose."""
    y, common, own = designs(table("electricity_ontario_hourly_2016.csv"), "demand_mw", "temperature_c")
    settings = {"parents": "", "own": True, "delta": 0.997, "own_delta": 0.8}
    print(
        "Ontario, July to December:", in_percent(day_ahead(y, common, own, y.index.searchsorted("2016-07"), settings))
    )


def approximation() -> None:
    y, common, own = designs(table("electricity_victoria_hourly_2012_2014.csv"), "demand_mw", "temperature_c")
    for form in ("residuals", "data"):
        parents, gaps = {hour: [hour - 1] for hour in range(1, 24)}, []
        for t in range(400, 1000, 100):
            result = dz.cscdlm_filter(
                y[:t],
                common[:t],
                own[:t],
                parents,
                parents_form=form,
                V=1e-3,
                approximate_beta=0.98,
                C0=10,
                own_C0=0.01,
            )
            mean, covariance, _ = result.approximate_moments(common[t : t + 1], own[t : t + 1])
            draws = result.forecast(1, common[t : t + 1], own[t : t + 1], 100_000, random_seed=1)["y"].values[0, :, 0]
            gaps.append(
                np.abs(
                    [
                        (mean - draws.mean(axis=0)) / draws.std(axis=0),
                        np.sqrt(np.diag(covariance)) / draws.std(axis=0) - 1,
                    ]
                ).max(axis=1)
            )
        print(form, "worst errors of the mean and of the sd, in sd:", np.max(gaps, axis=0).round(4))


if __name__ == "__main__":
    main(cost, victoria, ontario, approximation)
