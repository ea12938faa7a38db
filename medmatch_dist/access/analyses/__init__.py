"""The access model's analyses. Each kind of ``[[analysis]]`` has its own file."""

from medmatch_dist.access.analyses.decomposition import Decomposition
from medmatch_dist.access.analyses.effort import Effort
from medmatch_dist.access.analyses.elasticity import Elasticity
from medmatch_dist.access.analyses.entry import Entry
from medmatch_dist.access.analyses.fit import Fit
from medmatch_dist.access.analyses.measures import Measures
from medmatch_dist.access.analyses.panel_regressions import PanelRegressions
from medmatch_dist.access.analyses.payment_models import PaymentModels
from medmatch_dist.access.analyses.placement import Placement
from medmatch_dist.access.analyses.proxies import Proxies
from medmatch_dist.access.analyses.rejection import Rejection
from medmatch_dist.access.analyses.summaries.patients import PatientSummary
from medmatch_dist.access.analyses.summaries.physicians import PhysicianSummary
from medmatch_dist.access.analyses.tastes import Tastes
from medmatch_dist.workflow.analysis import Analysis

ANALYSES: tuple[type[Analysis], ...] = (
    Measures,
    Decomposition,
    Proxies,
    Entry,
    Placement,
    PaymentModels,
    Elasticity,
    Fit,
    PanelRegressions,
    Effort,
    Rejection,
    Tastes,
    PatientSummary,
    PhysicianSummary,
)
