"""Problems with known solutions."""

from biotfd.reference.barry_mercer import BarryMercer
from biotfd.reference.consolidation import Cryer, Mandel, Terzaghi
from biotfd.reference.manufactured import Manufactured, paper_solution
from biotfd.reference.toy import Toy

__all__ = ["BarryMercer", "Cryer", "Mandel", "Manufactured", "Terzaghi", "Toy", "paper_solution"]
