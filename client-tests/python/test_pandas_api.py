"""The pandas API gives what pandas gives. Its own examples are among `cases/examples.list`."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def frames(spark):
    from pyspark import pandas as ps

    random = np.random.default_rng(5)
    values = random.normal(1, 0.5, 200).round(1)
    values[random.random(200) < 0.2] = np.nan
    own = pd.DataFrame({"k": random.integers(0, 3, 200), "v": values, "w": random.random(200)})
    return own, ps.from_pandas(own)


@pytest.mark.parametrize(
    "step",
    [
        lambda it: it.groupby("k").v.std(ddof=0),
        lambda it: it.groupby("k").v.var(),
        lambda it: it.groupby("k").v.skew(),
        lambda it: it.groupby("k").w.prod(),
        lambda it: it.kurt(),
        lambda it: it.sem(),
        lambda it: it.v.mode(),
        lambda it: it.cov(ddof=1).w,
        lambda it: it.v.ewm(com=0.5).mean(),
        lambda it: it.v.ewm(alpha=0.2, ignore_na=True).mean(),
        lambda it: it.v.interpolate(limit=1),
        lambda it: it.v.dropna().reset_index(drop=True),
    ],
)
def test_a_step_agrees_with_pandas(frames, step):
    own, ours = frames
    pd.testing.assert_series_equal(
        step(ours).to_pandas().sort_index(), step(own), check_dtype=False, check_index_type=False
    )


def test_plots_get_their_bins_and_outliers(spark):
    from pyspark.pandas.plot.core import BoxPlotBase, HistogramPlotBase

    frame = spark.createDataFrame([(float(n),) for n in [*range(20), 100, -80]], "v double")
    [counts] = HistogramPlotBase.compute_hist(frame.pandas_api(), np.array([-80.0, 5, 10, 100]))
    assert counts.tolist() == [6, 5, 11]
    [box] = BoxPlotBase.compute_box(frame, ["v"], 1.5, 0.01, True)
    assert sorted(box.fliers) == [-80, 100]
