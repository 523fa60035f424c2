from . import metrics as metrics
from . import models as models
from .classifier import EEGClassifier as EEGClassifier
from .classifier import EEGRegressor as EEGRegressor
from .classifier import cross_validate as cross_validate
from .config import default_config as default_config
from .config import load_config as load_config
from .config.own_methods import Network as Network
from .errors import UserError as UserError
from .experiment.arrays import train_cohort as train_cohort
from .experiment.evaluating import evaluate as evaluate
from .experiment.evaluating import score as score
from .experiment.run import fit_final as fit_final
from .experiment.run import train_and_evaluate as train_and_evaluate
from .experiment.sweeps import sweep as sweep
from .experiment.windowed import WindowedData as WindowedData
from .experiment.windowed import from_arrays as from_arrays
from .experiment.windowed import load_data as load_data
from .models.rewriting.accelerating import accelerate as accelerate
from .report.pairs import compare as compare
from .report.results import Results as Results
from .report.results import load_results as load_results
from .trained import TrainedModel as TrainedModel
from .trained import load_model as load_model

__version__: str
