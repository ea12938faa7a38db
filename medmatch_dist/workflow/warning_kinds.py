"""The warnings about the size of a job, and those of analyses that users write."""

from medmatch_dist.warning import Section, WarningKind

_FORECAST = Section(
    "running",
    "Time and memory",
    "Only `medmatch check` gives these, from its "
    "[forecast](../how-to/running.md#limits-and-the-forecast) for the machine that it runs on.",
)

TOO_LITTLE_MEMORY = WarningKind(
    code="run-too-little-memory",
    section=_FORECAST,
    title="The job may not fit in memory",
    message="The job is forecast to need {memory}, and {limit}. {remedy}",
    parts={
        "remedy": {
            "fewer workers": "Run it with --workers {workers}, which needs {less}.",
            "smaller job": "Fewer cores would not be enough. Lower the draws or replicates if you "
            "have raised them, use fewer terms or smaller markets, or move to a machine with more "
            "memory.",
        },
    },
    meaning="The system may kill the run. The limit is that of the machine, a container or batch "
    "job, Slurm or `ulimit -v`. If the estimate is forecast to need twice the [memory "
    "allowed](../how-to/files.md#limits), `medmatch run` refuses to start.",
    can_report="Yes, if the run finishes.",
    advice="The number of workers changes no result. If you will run the job elsewhere, check it "
    "there.",
)

OVER_A_MONTH = WarningKind(
    code="run-over-a-month",
    section=_FORECAST,
    title="The job would take over a month",
    message="The job is forecast to take {time} on {cores}. Look for a count with too many zeros, "
    "such as draws or replicates. If there is none, use fewer terms, or a cluster.",
    meaning="The estimate and the analyses together are forecast to take more than 30 days.",
    can_report="Yes, if the run finishes.",
    advice="Merging the levels of a large category also helps. See how to [use a "
    "cluster](../how-to/cluster.md).",
)

_OWN = Section("running", "Your own analyses")

OWN_ANALYSIS = WarningKind(
    code="run-own-analysis",
    section=_OWN,
    title="A warning from your own analysis",
    message="{text}",
    meaning="[An analysis of your own](../how-to/own-analyses.md) gave this text to `inputs.warn`.",
    can_report="That is for the analysis's author to say.",
)
