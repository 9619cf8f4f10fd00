"""Cryer's sphere under uniform pressure. The pressure at its centre rises before it falls."""

from biotfd.reference import Cryer
from series_study import SeriesStudy

sphere = Cryer()
times = [share * sphere.consolidation_time for share in (0.02, 0.05, 0.15, 0.4)]
STUDY = SeriesStudy(
    "cryer", sphere, times, cells=(3, 5), line=((0, 0, 0), (0.99, 0, 0)), options={"degree": (3, 2)}
)

if __name__ == "__main__":
    STUDY.main(__doc__)
