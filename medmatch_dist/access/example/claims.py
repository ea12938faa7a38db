"""Synthetic claims, as an insurer would hold them, with the steps that turn them into tables.

Every year each person chooses a physician, or none, with the chances of the model's equilibrium.
Only her claims are recorded. They have the flaws that appendix A deals with: some state no address
or an old one, some are from a holiday in another region, and some physicians have two offices and
two contracts. People who make no claim are seen only in the census.
"""

from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.access.example.counts import AGES, MODELS, Example, position_in_degrees
from medmatch_dist.access.solver.equilibrium import equilibrium
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.streams import stream

_YEARS = range(2011, 2015)  # the first gives only the comorbidities of the second
_REGIONS, _TOWNS, _PHYSICIANS = 2, 5, 12  # the last two are for each region
_TOWN_SIZES = np.array([2400, 900, 600, 400, 200])
_AGE_EDGES = [0, 15, 35, 50, 65]
_LIMIT = 1.5  # hours, beyond which nobody has her physician
_FEE, _PER_PATIENT, _CAPITATION = 35.0, 17.0, 126.0
_FEE_SHARES = np.array([1.0, 1.1, 0.1])  # of a visit's fee, under each of MODELS
_FIXED_PAYMENTS = np.array([0.0, _PER_PATIENT, _PER_PATIENT + _CAPITATION])
_CONTRACTS = {"FFS": "ffs", "FHG": "effs", "CCM": "effs", "FHO": "cap", "FHN": "cap"}
_TRUTH = {
    "patient:Intercept": -0.5,
    "patient:expected_visits": 0.8,
    "patient:female_doctor": -0.8,
    "patient:female_doctor:female": 0.85,
    "patient:hours": -4.0,
    "physician:Intercept": -2.0,
    "physician:revenue": 0.3,
    "physician:expected_visits": 1.5,
    "physician:comorbid": -1.0,
    "physician:C(payment_model)[T.cap]": 0.5,
    "physician:C(payment_model)[T.effs]": 0.55,
}
_SECTIONS: dict[str, dict[str, Any]] = {
    "columns": {"market": ["region", "year"]},
    "spec": {
        "patient_utility": "expected_visits + female_doctor + female_doctor:female + hours",
        "physician_utility": "revenue + expected_visits + comorbid + C(payment_model, ref='ffs')",
        "distance": ["hours"],
        "revenue_unit": 100,
        "revenue_by_model": {model: f"expected_revenue_{model}" for model in MODELS},
    },
}


def make_claims(size: str, seed: int) -> tuple[Example, list[dict[str, Any]]]:
    """Draw the records, and return them with the keys of each ``[[prepare]]``."""
    if size != "small":
        raise InputError("The example of claims has only one size. Leave out --size.")
    province = _Province(stream(seed, "access claims"))
    years = [province.year(year) for year in _YEARS]
    tables = {name: pd.concat([y[name] for y in years], ignore_index=True) for name in years[0]}
    return Example(tables | province.geography(), _SECTIONS, _TRUTH), _steps()


def _steps() -> list[dict[str, Any]]:
    near, years = {"distance": "hours", "limit": _LIMIT}, list(_YEARS[1:])
    revenues = [f"revenue_{model}" for model in MODELS]
    enhanced = {"basket": ["A007"], "basket_share": 1.1, "per_patient": _PER_PATIENT}
    capitation = enhanced | {"basket_share": 0.1, "capitation": _CAPITATION}
    return [
        {"kind": "payment_model", "models": _CONTRACTS, "fee_share": "fee_share"},
        {"kind": "people", "traits": ["age", "female"], **near},
        {"kind": "adjacent_years", "needs": "either"},
        {"kind": "bins", "column": "age", "edges": _AGE_EDGES},
        {"kind": "census", "by": ["age_group", "female"]},
        {"kind": "charlson"},
        {"kind": "matches", **near, "carry": ["payment_model"]},
        {"kind": "main_office", "distance": "hours"},
        {"kind": "revenue", "models": {"ffs": {}, "effs": enhanced, "cap": capitation}},
        {
            "kind": "expected",
            "outcomes": ["visits", *revenues],
            "terms": "age_group + female + comorbid",
            "years": years,
            "units": {"visits": 5} | dict.fromkeys(revenues, 100),
        },
        {
            "kind": "types",
            "by": ["age_group", "female", "comorbid"],
            "means": [f"expected_{y}" for y in ("visits", *revenues)],
            "years": years,
        },
        {"kind": "regions"},
    ]


class _Province:
    """Regions of towns, whose people and physicians stay for all years."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._region, self._rank = np.divmod(np.arange(_REGIONS * _TOWNS), _TOWNS)
        self._towns = np.array(
            [f"R{r + 1}-{k + 1:02d}" for r, k in zip(self._region, self._rank, strict=True)]
        )
        self._offsets = rng.uniform(-0.6, 0.6, (len(self._towns), 2)) * (self._rank > 0)[:, None]
        self._offsets[[_TOWNS - 1, -1], 1] = 0.6, -0.6  # two villages face each other at the border
        points = self._offsets + self._region[:, None] * [0, 1.6]
        self._hours = np.round(0.12 + np.linalg.norm(points[:, None] - points, axis=2), 3)

        self._home = np.repeat(np.arange(len(self._towns)), _TOWN_SIZES[self._rank])
        self._age = rng.integers(0, 85, len(self._home))
        self._female = rng.integers(0, 2, len(self._home))
        self._comorbid = np.zeros(len(self._home), dtype=np.int64)

        region = np.repeat(np.arange(_REGIONS), _PHYSICIANS)
        shares, count = _TOWN_SIZES / _TOWN_SIZES.sum(), len(region)
        first = rng.choice(_TOWNS, count, p=shares)
        second = np.where(np.arange(count) % 4 == 1, rng.choice(_TOWNS, count), first)
        self._offices = _TOWNS * region + np.array([first, second])
        self._doctors = np.array([f"D{k + 1:02d}" for k in range(count)])
        self._female_doctor = rng.permutation(np.arange(count) % 3 == 0).astype(np.int64)
        self._capacity = 300 * rng.lognormal(-0.1, 0.35, count)
        self._model = rng.permutation(np.arange(count) % len(MODELS))

    def geography(self) -> dict[str, pd.DataFrame]:
        """The tables of locations and of distances."""
        positions = np.vstack(
            [position_in_degrees(self._offsets[self._region == r], r + 1) for r in range(_REGIONS)]
        )
        locations = {
            "location": self._towns,
            "region": [f"R{r + 1}" for r in self._region],
            "area": np.array(["urban", "semiurban", "rural"])[np.minimum(self._rank, 2)],
            "latitude": positions[:, 0],
            "longitude": positions[:, 1],
        }
        origin, destination = np.indices(self._hours.shape).reshape(2, -1)
        routes = {"origin": self._towns[origin], "destination": self._towns[destination]}
        distances = routes | {"hours": self._hours.ravel()}
        return {"locations": pd.DataFrame(locations), "distances": pd.DataFrame(distances)}

    def year(self, year: int) -> dict[str, pd.DataFrame]:
        """Move on to the next year, and return its records."""
        rng, old_home, old_model = self._rng, self._home, self._model
        moves = rng.random(len(old_home)) < 0.01
        in_region = _TOWNS * self._region[old_home] + rng.integers(_TOWNS, size=len(old_home))
        self._home, self._age = np.where(moves, in_region, old_home), self._age + 1
        joins = rng.random(len(old_model)) < 0.1  # the next model, in the order of MODELS
        self._model = np.minimum(old_model + joins, len(MODELS) - 1)

        age_group = np.searchsorted(_AGE_EDGES, self._age, "right") - 1
        visits = np.array([2.0, 2.6, 3.2, 3.9, 5.0])[age_group]
        visits += 0.7 * self._female + 2.8 * self._comorbid
        doctor, open_places = self._choices(visits)
        # Capacity leaves out the places that patients of another region take.
        is_local = (doctor >= 0) & (self._region[self._home] == doctor // _PHYSICIANS)
        physicians = {
            "physician": self._doctors,
            "female_doctor": self._female_doctor,
            "capacity": np.bincount(doctor[is_local], minlength=len(open_places)) + open_places,
            "fee_share": np.round(
                np.array([0.95, 0.8, 0.25])[self._model] + rng.uniform(-0.04, 0.04, len(joins)), 2
            ),
        }
        cells = {"location": self._towns[self._home], "age_group": np.array(AGES)[age_group]}
        census = pd.DataFrame(cells).assign(female=self._female).value_counts().sort_index()
        tables = {
            "visits": self._claims(doctor, visits, old_home, age_group),
            "physicians": pd.DataFrame(physicians),
            "offices": self._contracts(old_model),
            "census": census.reset_index(),
        }
        for table in tables.values():
            table.insert(1, "year", year)
        return tables

    def _choices(self, visits: Floats) -> tuple[Ints, Ints]:
        """Each person's physician, or -1, and each physician's open places."""
        traits = np.column_stack([self._home, self._female, self._comorbid, visits])
        types, own, people = np.unique(traits, axis=0, return_inverse=True, return_counts=True)
        home, female, comorbid, visits = types.T[:, :, None]
        hours = self._hours[home[:, 0].astype(np.int64)][:, self._offices].min(axis=1)
        revenue = _FEE * visits * _FEE_SHARES[self._model] + _FIXED_PAYMENTS[self._model]
        she, paid = self._female_doctor, np.array(MODELS)[self._model]
        patient = [1, visits / 5, she, she * female, hours]
        physician = [1, revenue / 100, visits / 5, comorbid, paid == "cap", paid == "effs"]
        terms = [b * x for b, x in zip(_TRUTH.values(), [*patient, *physician], strict=True)]
        found = equilibrium(
            np.where(hours <= _LIMIT, sum(terms[: len(patient)]), -np.inf),
            sum(terms[len(patient) :]),
            people,
            self._capacity,
        )
        chances = np.cumsum(found.matches, axis=1) / people[:, None]
        doctor = (self._rng.random((len(own), 1)) > chances[own.ravel()]).sum(axis=1)
        doctor[doctor == len(self._doctors)] = -1
        return doctor, self._rng.poisson(found.unfilled_capacity)

    def _claims(self, doctor: Ints, visits: Floats, old_home: Ints, age: Ints) -> pd.DataFrame:
        """The year's claims. Their diagnoses decide who has a comorbidity next year."""
        rng, everyone = self._rng, np.arange(len(doctor))
        regular = np.repeat(everyone, (doctor >= 0) * (1 + rng.poisson(visits - 1)))
        # On holiday a person sees a physician of another region once, for a smaller fee.
        away = everyone[(doctor >= 0) & (rng.random(len(doctor)) < 0.03)]
        elsewhere = (doctor[away] + _PHYSICIANS) % len(self._doctors)
        person, physician = np.append(regular, away), np.append(doctor[regular], elsewhere)
        is_regular = np.arange(len(person)) < len(regular)
        is_first = is_regular & (np.diff(person, prepend=-1) != 0)

        is_ill = rng.random(len(doctor)) < np.array([0.06, 0.06, 0.14, 0.26, 0.5])[age]
        self._comorbid = 1 * (is_ill & (doctor >= 0))
        diagnosis = np.where(
            is_first & is_ill[person],
            rng.choice(["250.00", "428.0", "493.90"], len(person)),
            rng.choice(["401.9", "465.9", "724.2"], len(person)),
        )
        # A person's first claim has her address. A later one may have her old address, or none.
        flaw = np.where(is_first, 1.0, rng.random(len(person)))
        address = np.where(flaw < 0.2, old_home[person], self._home[person])
        address = np.where(is_regular, address, self._offices[0, physician])
        claims = {
            "person": np.char.add("P", np.char.zfill((person + 1).astype(str), 5)),
            "physician": self._doctors[physician],
            "code": np.where(is_regular, "A007", "A001"),
            "fee": np.where(is_regular, _FEE, 22.0),
            "diagnosis": diagnosis,
            "age": self._age[person],
            "female": self._female[person],
            "location": np.where(flaw < 0.02, "", self._towns[address]),
        }
        return pd.DataFrame(claims).sort_values("person", kind="stable")

    def _contracts(self, old_model: Ints) -> pd.DataFrame:
        """Each physician's groups. One who changes her model has both contracts in that year."""
        names, rows = [("FFS", "FFS"), ("FHG", "CCM"), ("FHO", "FHN")], []
        for k, physician in enumerate(self._doctors):
            first, second = self._towns[self._offices[:, k]]
            rows.append((physician, first, names[self._model[k]][k % 2]))
            if second != first:
                rows.append((physician, second, "FFS"))
            if old_model[k] != self._model[k]:
                rows.append((physician, first, names[old_model[k]][k % 2]))
        return pd.DataFrame(rows, columns=["physician", "location", "contract"])
