from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import pytest

import migcore
from benchmarks.matrices import flows_and_km


@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_calibrate(compare):
    flows, km, name = flows_and_km("districts")
    i, j = np.nonzero(~np.eye(len(km), dtype=bool))
    pairs = pd.DataFrame({"flow": flows[i, j], "log_km": np.log(km[i, j]), "origin": i, "destination": j})

    def fepois():
        options = {"vcov": "iid", "ssc": pyfixest.ssc(k_adj=False), "copy_data": False, "store_data": False}
        return pyfixest.fepois("flow ~ log_km | origin + destination", pairs, **options)

    fit, peer = migcore.calibrate(flows, km), fepois()
    assert fit.beta == pytest.approx(-peer.coef().item(), rel=1e-7)
    assert fit.std_error == pytest.approx(peer.se().item(), rel=1e-4)
    compare(f"Calibrate β, {name}", lambda: migcore.calibrate(flows, km), "pyfixest `fepois`", fepois, 60)


@pytest.mark.filterwarnings("ignore::migcore.MigcoreWarning")
@pytest.mark.parametrize("system", ["districts", "counties"])
def test_a_beta_for_each_origin(compare, system):
    flows, km, name = flows_and_km(system)
    ours, one = (partial(migcore.calibrate, flows, km, beta=beta) for beta in ("origin", "global"))
    assert ours().deviance < one().deviance
    compare(f"A β for each origin, {name}", ours, "our own one β", one, None)
