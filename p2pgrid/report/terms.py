"""The words that a reader may not know, each with its meaning in a sentence or two."""

from __future__ import annotations

import re
from collections.abc import Iterable

# What each named choice does, in words that can follow its name.
POLICIES = {
    "socialized": "all trades share the losses equally",
    "individual": "each trade bears the losses of the lines that it uses",
    "capacity": "by the lines that a trade uses, and by the size of the agent's equipment",
    "volume": "by the lines that a trade uses, and by how much is traded",
}
AFTER_THE_FACT = {
    "pro_rata": "in proportion to each agent's power",
    "marginal": "by the losses that each agent's last unit of power causes",
    "tracing": "by following each flow from the generators to the loads",
    "z_bus": "by each bus's current in the exact AC power flow",
}
CHARGE_RULES = {
    "flat": "every unit of energy pays the same",
    "distance": "a trade pays by the lines that it uses",
    "zonal": "a trade pays by the zones that it crosses",
}

# By term: the pattern that finds it in a text, and its meaning.
TERMS = {
    "Agent": (r"agent", "Anyone who trades: a home, a plant or a factory."),
    "Prosumer": (
        r"prosumer",
        "An agent who both produces and consumes, as a home with solar does.",
    ),
    "Manager": (r"manager", "An agent without equipment, who trades for a community's members."),
    "Peer": (r"peers?\b", "Another agent, with whom one trades directly."),
    "Supplier": (r"supplier", "The retailer outside, who sells and buys any amount at a tariff."),
    "Retail bill": (
        r"retail",
        "What an agent would pay alone on the supplier's tariff, with no peers and no grid.",
    ),
    "Total cost": (
        r"total cost|net benefit",
        "What production and imports cost, less what flexible consumption and exports are worth. "
        "Payments between agents cancel out.",
    ),
    "Revenue": (r"revenue", "Money received for energy. It is negative for those who pay."),
    "Losses": (r"\blosses|grid loses", "Energy that turns into heat in lines and transformers."),
    "Loss policy": (r"polic(y|ies)", "The rule that says who supplies the energy that is lost."),
    "Borne loss": (
        r"borne",
        "The losses that an agent supplies, with its share of those of its community's manager.",
    ),
    "Operator": (r"operator", "Whoever runs a grid. It keeps the grid within its limits."),
    "Surplus": (
        r"surplus",
        "What is left with an operator, because buyers pay more than sellers get.",
    ),
    "Rating": (r"\brating|loading", "The most that a line may carry. Loading is the share in use."),
    "Congestion": (
        r"congest",
        "A line or a voltage at its limit. Prices then differ between its two sides.",
    ),
    "Bus": (r"\bbus(es)?\b", "A point of the grid at which lines meet and agents connect."),
    "Feeder": (r"feeder", "A local grid that branches out from one transformer."),
    "Transmission": (r"transmission", "The high-voltage grid, which joins regions."),
    "Distribution": (r"distribution", "The grids of lower voltage, which reach homes and shops."),
    "Nodal price": (r"nodal", "What one more unit of energy costs at a bus."),
    "pu": (
        r"\bpu\b|voltage",
        "Per unit: a share of the nominal value, so 1.05 pu is 5 % above it.",
    ),
    "Electrical distance": (
        r"distance",
        "How far a trade travels, as the resistance of the lines that it uses.",
    ),
    "Gini coefficient": (r"gini", "0 if all pay alike, and near 1 if one pays for all."),
    "Socialized share": (r"socialized share", "The part of the losses that all share equally."),
    "Welfare": (r"welfare", "The opposite of the total cost: what all gain together."),
    "QoS, QoE and MiM": (
        r"qos",
        "How evenly members trade with each other, how alike their prices are, and how evenly they "
        "import. For each, 1 is even.",
    ),
    "Negotiation": (
        r"negotiat",
        "Finding the prices in rounds of offers (ADMM), with no one seeing everybody's costs.",
    ),
}


def first_met(texts: Iterable[str], known: set[str]) -> list[tuple[str, str]]:
    """The terms in these texts that are not yet `known`, with their meanings. Then they are."""
    text = " ".join(texts).lower()
    places = {term: re.search(pattern, text) for term, (pattern, _) in TERMS.items()}
    met = sorted((at.start(), term) for term, at in places.items() if at and term not in known)
    known.update(term for _, term in met)
    return [(term, TERMS[term][1]) for _, term in met]
