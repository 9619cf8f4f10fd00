"""Mandel's slab in SI rock units (PorePy's set-up). The pressure at its centre rises before it falls."""

from biotfd.reference import Mandel
from series_study import SeriesStudy

slab = Mandel(
    width=100,
    height=10,
    lmbda=1.65e9,
    mu=2.475e9,
    alpha=1,
    storage=6.0606e-11,
    mobility=9.869e-14 / 1e-3,
    load=6e8 / 100,
)
times = [share * slab.consolidation_time for share in (0.01, 0.05, 0.3, 1)]
STUDY = SeriesStudy("mandel", slab, times, cells=(16, 32, 64), line=((0, 0), (slab.width, 0)))

if __name__ == "__main__":
    STUDY.main(__doc__)
