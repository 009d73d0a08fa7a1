"""Seeded data for the held-out models."""

import numpy as np
from numpy.random import default_rng
from scipy.interpolate import BSpline
from scipy.special import expit

from ..backend import Data


def ratings(raters: int = 150, films: int = 80, rows: int = 1200) -> Data:
    rng = default_rng(1)
    rater = rng.integers(raters, size=rows)
    film = rng.choice(films, rows, p=rng.dirichlet(np.ones(films)))
    y = rng.normal(rng.normal(0, 0.4, raters)[rater] + rng.normal(3.3, 0.6, films)[film], 0.9)
    return {"raters": raters, "films": films, "rater": rater, "film": film, "y": y}


def answers(subjects: int = 40, words: int = 32) -> Data:
    rng = default_rng(2)
    primed = (np.arange(subjects)[:, None] + np.arange(words)) % 2 - 0.5
    logits = 1.4 + 0.5 * primed + rng.normal(0, 0.8, (subjects, 1)) + rng.normal(0, 0.4, words)
    return {"primed": primed, "y": rng.binomial(1, expit(logits)).astype(float)}


def heights(children: int = 90) -> Data:
    rng = default_rng(3)
    visits = rng.integers(3, 9, children)
    child, age = np.repeat(np.arange(children), visits), np.hstack([np.arange(n) for n in visits])
    age = age + rng.uniform(-0.2, 0.2, len(age))
    line = rng.multivariate_normal([12, 2], [[4, 0.5], [0.5, 0.36]], children, method="cholesky")
    y = rng.normal(line[child, 0] + line[child, 1] * age, 1.0)
    return {"children": children, "child": child, "age": age, "y": y}


def seizures(patients: int = 60, visits: int = 7) -> Data:
    rng, time = default_rng(4), np.linspace(-1, 1, visits)
    powers, treated = np.stack([time**0, time, time**2 - 0.4]), np.arange(patients) % 2.0
    mixing = np.array([[0.6, 0.15, 0.0], [0.0, 0.35, -0.05], [0.0, 0.0, 0.2]])
    curve = np.array([1.0, -0.3, 0.2]) + rng.normal(size=(patients, 3)) @ mixing
    y = rng.poisson(np.exp(curve @ powers - 0.3 * treated[:, None])).ravel()
    return {"powers": powers, "treated": treated, "y": y.astype(float)}


def failures(machines: int = 300) -> Data:
    rng = default_rng(5)
    hours = rng.lognormal(0.3, 0.8, machines)
    return {"hours": hours, "y": rng.poisson(hours * rng.gamma(1.2, 0.4, machines)).astype(float)}


def litters(count: int = 150) -> Data:
    rng = default_rng(6)
    size = rng.integers(4, 20, count)
    y = rng.binomial(size, rng.beta(1.5, 8.5, count))
    return {"size": size.astype(float), "y": y.astype(float)}


def claims(rows: int = 1400) -> Data:
    rng = default_rng(7)
    design = np.stack([np.ones(rows), rng.normal(size=rows), rng.binomial(1, 0.3, rows)], 1)
    exposure = rng.uniform(0.3, 2.0, rows)
    y = rng.poisson(exposure * rng.lognormal(design @ [-0.5, 0.3, 0.4], 0.7))
    return {"design": design, "exposure": exposure, "y": y.astype(float)}


def sightings(sites: int = 240, regions: int = 16) -> Data:
    rng = default_rng(8)
    region, forest = rng.integers(regions, size=sites), rng.normal(size=sites)
    present = rng.binomial(1, expit(rng.normal(0.4, 0.8, regions)[region] + 0.9 * forest))
    visits = rng.integers(4, 9, sites)
    y = present * rng.binomial(visits, expit(rng.normal(-0.1, 0.6, sites)))
    counts = {"visits": visits.astype(float), "y": y.astype(float)}
    return {"regions": regions, "region": region, "forest": forest} | counts


def community(species: int = 28, sites: int = 45, visits: int = 4) -> Data:
    rng = default_rng(9)
    elevation = rng.normal(size=sites)
    presence, slope, detection = rng.normal([-0.3, 0.4, -0.5], [1.1, 0.6, 0.8], (species, 3)).T
    present = rng.binomial(1, expit(presence[:, None] + slope[:, None] * elevation))
    y = rng.binomial(visits * present, expit(detection[:, None]))
    return {"elevation": elevation, "visits": visits, "y": y.astype(float)}


def yearly_counts(years: int = 110) -> Data:
    time = np.linspace(0, 1, years)
    return {"y": default_rng(10).poisson(np.exp(2 + 0.7 * np.sin(8 * time) - time)).astype(float)}


def two_curves(rows: int = 300, size: int = 25) -> Data:
    rng, knots = default_rng(11), np.arange(-3, size + 1) / (size - 3)
    x = rng.random((2, rows))
    first, second = (BSpline.design_matrix(column, knots, 3).toarray() for column in x)
    y = rng.normal(1 + np.sin(10 * x[0]) * np.exp(-x[0]) + 2 * (x[1] - 0.4) ** 2, 0.5)
    return {"first": first, "second": second, "y": y}


def proportions(points: int = 50) -> Data:
    rng = default_rng(12)
    x, trials = np.sort(rng.uniform(0, 10, points)), rng.integers(3, 12, points)
    y = rng.binomial(trials, expit(1.3 * np.sin(x) + 0.1 * x - 0.8))
    return {"x": x, "trials": trials.astype(float), "y": y.astype(float)}


def sales(quarters: int = 120) -> Data:
    rng, season = default_rng(13), [1.0, -0.4, -1.2]
    while len(season) < quarters:
        season.append(rng.normal(-sum(season[-3:]), 0.1))
    return {"y": rng.normal(10 + rng.normal(0, 0.2, quarters).cumsum() + season, 0.5)}


def weekly_cases(years: int = 6) -> Data:
    rng = default_rng(14)
    year, week = np.divmod(np.arange(52 * years), 52)
    season = 1.3 + np.exp(2 * np.cos(2 * np.pi * (week - 4) / 52) - 1.6)
    y = rng.poisson(rng.lognormal(season + rng.normal(0, 0.25, years)[year], 0.2)).astype(float)
    before = np.roll(np.arange(52), 1)
    return {"years": years, "year": year, "week": week, "week_before": before, "y": y}


def stores(count: int = 45, rows: int = 700) -> Data:
    rng = default_rng(15)
    store = rng.integers(count, size=rows)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 6))])
    own = rng.normal(rng.normal(size=7), [0.8, 0.5, 0.4, 0.3, 0.2, 0.1, 0.02], (count, 7))
    y = rng.normal((own[store] * design).sum(1), 1.0)
    return {"stores": count, "store": store, "design": design, "y": y}


def assays(labs: int = 120) -> Data:
    rng = default_rng(16)
    lab = np.repeat(np.arange(labs), rng.integers(2, 8, labs))
    x = rng.normal(size=len(lab))
    y = rng.normal(5, 1.0, labs)[lab] + 0.7 * x + 0.6 * rng.standard_t(3, len(lab))
    return {"labs": labs, "lab": lab, "x": x, "y": y}


def exams(districts: int = 12) -> Data:
    rng = default_rng(17)
    district = np.repeat(np.arange(districts), rng.integers(3, 10, districts))
    school = np.repeat(np.arange(len(district)), rng.integers(2, 7, len(district)))
    logits = rng.normal(rng.normal(rng.normal(0.5, 0.4, districts)[district], 0.5)[school], 0.3)
    pupils = rng.integers(10, 31, len(school))
    counts = {"pupils": pupils.astype(float), "y": rng.binomial(pupils, expit(logits)) * 1.0}
    return {"districts": districts, "district": district, "school": school} | counts


def sparse_signal(rows: int = 80, columns: int = 40) -> Data:
    rng = default_rng(18)
    design = rng.normal(size=(rows, columns))
    signal = design[:, [0, 8, 19, 31]] @ [1.2, -0.8, 0.5, 0.3]
    return {"design": design, "y": rng.normal(0.5 + signal, 1.0)}


def census(steps: int = 60) -> Data:
    rng, x = default_rng(19), np.zeros(steps)
    for t in range(1, steps):
        x[t] = rng.normal(0.75 * x[t - 1], 0.4)
    return {"y": rng.poisson(np.exp(2 + x)).astype(float)}


def polls(days: int = 250, count: int = 100) -> Data:
    rng = default_rng(20)
    day, asked = np.sort(rng.integers(days, size=count)), rng.integers(100, 500, count)
    y = rng.binomial(asked, expit(-0.2 + rng.normal(0, 0.03, days).cumsum())[day])
    return {"days": days, "day": day, "asked": asked.astype(float), "y": y.astype(float)}


def lattice(side: int) -> dict[str, np.ndarray]:
    """The two ends of each edge of a square grid."""
    cell = np.arange(side**2).reshape(side, side)
    return {"left": np.append(cell[:-1], cell[:, :-1]), "right": np.append(cell[1:], cell[:, 1:])}


def disease_map(side: int = 20) -> Data:
    rng = default_rng(21)
    north, east = np.divmod(np.arange(side**2), side)
    x, expected = rng.normal(size=side**2), rng.gamma(3, 1.5, side**2)
    risk = 0.6 * np.sin(north / 3) * np.cos(east / 4) + 0.02 * east + 0.2 * x
    y = rng.poisson(expected * np.exp(risk)).astype(float)
    return lattice(side) | {"x": x, "expected": expected, "y": y}


def prevalence_map(side: int = 15) -> Data:
    rng, edges, adjacent = default_rng(22), lattice(side), np.zeros((side**2, side**2))
    adjacent[edges["left"], edges["right"]] = adjacent[edges["right"], edges["left"]] = 1
    degree, tested = adjacent.sum(1), rng.integers(5, 40, side**2)
    root = np.linalg.cholesky(np.diag(degree) - 0.9 * adjacent)
    y = rng.binomial(tested, expit(np.linalg.solve(root.T, rng.normal(size=side**2)) - 1.2))
    eigenvalues = np.linalg.eigvalsh(adjacent / np.sqrt(np.outer(degree, degree)))
    counts = {"tested": tested.astype(float), "y": y.astype(float)}
    return edges | counts | {"degree": degree, "eigenvalues": eigenvalues}
