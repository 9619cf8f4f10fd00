"""Barry and Mercer's pulsating well, with zero storage. The error is taken further than 0.15 from the well."""

from biotfd.reference import BarryMercer
from series_study import SeriesStudy

square = BarryMercer()
times = [share * square.period for share in (0.1, 0.25, 0.75)]
STUDY = SeriesStudy("barry_mercer", square, times, cells=(16, 32, 64), line=((0.45, 0.25), (1, 0.25)))

if __name__ == "__main__":
    STUDY.main(__doc__)
