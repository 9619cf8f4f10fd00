"""Terzaghi's column: a sudden load, drained at the top, against the series solution."""

from biotfd.reference import Terzaghi
from series_study import SeriesStudy

column = Terzaghi()
times = [share * column.consolidation_time for share in (0.01, 0.1, 0.3, 1)]
STUDY = SeriesStudy("terzaghi", column, times, cells=(16, 32, 64), line=((0, 0), (0, column.height)))

if __name__ == "__main__":
    STUDY.main(__doc__)
