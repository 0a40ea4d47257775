"""Random mixes of rules, conditions and known outcomes. The rules are checked in plain Python."""

import random

import pytest

import mfbo_uq as m

SHARES = ["p", "q", "r"]
RULES = {
    "size**2 + p**2 <= 0.6": lambda d: d["size"] ** 2 + d["p"] ** 2 <= 0.6 + 1e-9,
    "not (gas == 'air' and size > 0.3)": lambda d: d["gas"] != "air" or d["size"] <= 0.3 + 1e-9,
    "flow <= 2 + 8 * size": lambda d: d.get("flow", 0) <= 2 + 8 * d["size"] + 1e-9,
}


def mix(rng):
    """A campaign, and the checks that each of its designs must pass."""

    def maybe(value):
        return value if rng.random() < 0.5 else None

    when, ignores = maybe("gas != 'Ar'"), maybe(["tilt"]) or []
    parameters = [
        m.Categorical("gas", ["air", "N2", "Ar"], descriptors=maybe({"mass": [29, 28, 40]})),
        m.Real("size", 0, 1, step=maybe(0.1)),
        m.Integer("flow", 1, 9, when=when),
        m.Real("tilt", 0, 1, when=maybe("flow > 3")),
        *(m.Real(name, 0, 1) for name in SHARES),
    ]
    rules = {m.InputConstraint(text): RULES[text] for text in rng.sample(list(RULES), 2)}
    constraints, checks = list(rules), list(rules.values())
    outcomes = [m.Outcome("y", low=maybe(0), error=maybe("sem"))]
    if maybe(True):
        constraints.append(m.CardinalityConstraint(SHARES, upper=2))
        checks.append(lambda d: sum(d[name] != 0 for name in SHARES) <= 2)
    if maybe(True):
        constraints.append(m.LinearConstraint(dict.fromkeys(SHARES, 1), lower=1, upper=1))
        checks.append(lambda d: abs(sum(d[name] for name in SHARES) - 1) < 1e-6)
    if maybe(True):
        outcomes.append(m.Outcome("price", formula="3 * q + size"))
        constraints.append(m.OutcomeConstraint("price", upper=2))
        checks.append(lambda d: 3 * d["q"] + d["size"] <= 2 + 1e-9)
    checks.append(lambda d: ("flow" in d) == (not when or d["gas"] != "Ar"))
    applies = (lambda d: d.get("flow", 0) > 3) if parameters[3].when else (lambda d: True)
    checks.append(lambda d: ("tilt" in d) == (applies(d) and not (ignores and d["source"] == "LF")))
    pool = [
        {"gas": rng.choice(["air", "N2", "Ar"]), "size": rng.randrange(11) / 10}
        | {"flow": rng.randint(1, 9), "tilt": rng.random()}
        | dict(zip(SHARES, rng.sample([0, i / 200, 1 - i / 200], 3), strict=True))
        for i in range(120)
    ]
    campaign = m.Campaign(
        parameters,
        [m.Source("HF", 3), m.Source("LF", 1, ignores=ignores)],
        target_source="HF",
        objective="y",
        direction="maximize",
        constraints=constraints,
        outcomes=outcomes,
        candidates=pool if rng.random() < 0.35 else None,
        seed=0,
    )
    return campaign, checks


@pytest.mark.filterwarnings("ignore:.*will not be suggested")
@pytest.mark.parametrize("seed", range(16))
def test_no_suggestion_breaks_a_rule_and_the_campaign_reopens(seed, tmp_path):
    rng, file = random.Random(seed), tmp_path / "c.json"
    campaign, checks = mix(rng)
    last = rng.choice([{}, {"fixed": {"gas": "N2"}}, {"shared": ["size"]}])
    for n, request in [({"HF": 4, "LF": 6}, {}), ({"HF": 1, "LF": 1}, last)]:
        asked = campaign.ask(n, **request)
        assert len(asked)
        results = []
        for _, row in asked.iterrows():
            design = row.dropna().to_dict()
            assert all(check(design) for check in checks), design
            y = design["size"] + design["q"] + 0.05 * design.get("flow", 0)
            results.append(y if y > 0.4 else "<0.4")
        campaign.tell(asked.assign(y=results, sem=0.02))
        campaign.save(file)
        before, campaign = campaign, m.Campaign.load(file)
        assert (campaign._study.definition, campaign._study.runs) == (
            before._study.definition,
            before._study.runs,
        )
