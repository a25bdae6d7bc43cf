"""A case whose names look like markup and maths, which must stay text wherever they show."""

from cases import market, net

ODD = ("<b>x</b>", "$\\nonsense{$", "_under")


def odd_names():
    agents = {
        ODD[0]: (ODD[1], 1, 0, 9, 10),
        ODD[1]: (ODD[1], 2, 0, 9, 30),
        ODD[2]: (ODD[1], 2, -5, -5),
    }
    return market(agents, {ODD[1]: net([(1, 2, 1e-3, 1e-3, 3)])}, {"currency": "<i>$</i>"})
