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
    y, heat = np.log(electricity.by_day(data[demand])), electricity.by_day(data[temperature])
    holidays = data.index[data["holiday"] > 0].normalize() if "holiday" in data else ()
    smooth = electricity.by_day(data[temperature].ewm(halflife=4).mean())
    effects = {"level": 1.0, **electricity.day_types(y.index, holidays), **electricity.degrees(heat, 16, 20)}
    effects |= {f"stored {name}": value for name, value in electricity.degrees(smooth, 16, 20).items()}
    if "price_cad_mwh" in data:
        effects["price"] = np.arcsinh(electricity.by_day(data["price_cad_mwh"]).shift() / 20)
    effects |= {f"yesterday's {name}": effects[name].shift() for name in ("heating", "cooling", "holiday")}
    effects["cooling squared"] = effects["cooling"] ** 2 / 10
    gap = y - y.iloc[:7].mean()
    effects["last night"] = gap[23].shift()
    common = electricity.design(
        y, effects, dict.fromkeys(effects, 4) | {"level": 12, "Saturday": 8, "Sunday": 8, "holiday": 8, "last night": 6}
    )
    return y[2:-1], common[2:-1], electricity.design(y, {"level": 1.0, "yesterday": gap.shift()})[2:-1]


def day_ahead(
    y: pd.DataFrame, common: Any, own: Any, first: int, settings: dict[str, Any], stride: int = 1
) -> tuple[float, float]:
    """MAPE, and the coverage of 95% intervals, on every `stride`-th day from row `first` on."""
    own = own.values if settings.pop("own") else own.values[..., :0]
    parents = {hour: [hour - 1] for hour in range(1, 24)} if settings["parents_form"] else None
    settings |= {
        "parents_form": settings["parents_form"] or "data",
        "V": 1e-3,
        "approximate_beta": 0.98,
        "own_C0": 0.01,
    }
    start = np.where(common["regressor"].str.startswith("level"), y[:7].mean(axis=None), 0.0) * (
        settings["parents_form"] != "data" or not parents
    )
    result, rows, common = (
        dz.cscdlm_filter(y[:first], common.values[:first], own[:first], parents, m0=start, C0=0.1, **settings),
        [],
        common.values,
    )
    for now, block in ((slice(t, t + 1), slice(t, t + stride)) for t in range(first, len(y), stride)):
        draws = result.forecast(1, common[now], own[now], 1000, random_seed=now.start)["y"].values[0, :, 0]
        rows.append(np.quantile(draws, [0.025, 0.5, 0.975], axis=0) - y[now].to_numpy())
        result.update(y[block], common[block], own[block])
    low, middle, high = np.moveaxis(rows, 1, 0)
    return float(np.nanmean(np.abs(np.expm1(middle)))), float(np.mean(((low < 0) & (high > 0))[~np.isnan(middle)]))


def victoria() -> None:
    y, common, own = designs(table("electricity_victoria_hourly_2012_2014.csv"), "demand_mw", "temperature_c")
    split = y.index.searchsorted("2014")
    for form, has_own in (("", False), ("", True), ("residuals", True), ("data", True)):
        grid = [
            {"parents_form": form, "own": has_own, "delta": d, "own_delta": o}
            for d, o in product((0.99, 0.997), (0.9, 0.97)[: 1 + (has_own or bool(form))])
        ]
        best = min(
            grid, key=lambda each: day_ahead(y[:split], common[:split], own[:split], split - 365, dict(each), 4)[0]
        )
        earlier = day_ahead(y[:split], common[:split], own[:split], split - 365, dict(best), 4)[0]
        mape, covered = day_ahead(y, common, own, split, dict(best))
        print(best, f"2013: {earlier:.2%}; 2014: MAPE {mape:.2%}, coverage {covered:.1%}", flush=True)


def ontario() -> None:
    y, common, own = designs(table("electricity_ontario_hourly_2016.csv"), "demand_mw", "temperature_c")
    mape, covered = day_ahead(
        y, common, own, 182, {"parents_form": "residuals", "own": True, "delta": 0.99, "own_delta": 0.98}
    )
    print(f"Ontario, July to December: MAPE {mape:.2%}, coverage {covered:.1%}")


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
