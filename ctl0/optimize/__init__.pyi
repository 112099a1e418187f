from .driver import Result as Result
from .driver import Run as Run
from .driver import State as State
from .minimizing import iterate as iterate
from .minimizing import minimize as minimize
from .smooth import Function as Function
from .smooth import LeastSquares as LeastSquares
from .smooth import Logistic as Logistic
