"""Why the paper's estimate differs from the headline."""

from flywheel_spark.documents.results import SHARE_VIEWS, Results


def paper_gap(results: Results) -> str:
    """Why the paper's estimate is not valid, or stands far from an anchored headline."""
    if results.settings.phases:
        return (
            "Only the anchored estimators compare arms within phases. The paper's estimator (flywheel), the difference "
            "in means (dm) and the other baselines pool them, and are not valid across phases."
        )
    rows = {(row.estimator, row.arm): row for row in results.results if row.metric == SHARE_VIEWS and not row.segment}

    def apart(arm: str) -> bool:
        theirs, ours = rows.get(("flywheel", arm)), rows.get(("anchored", arm))
        if theirs is None or ours is None or ours.ci_low is None or ours.ci_high is None:
            return False
        return theirs.effect is None or not ours.ci_low <= theirs.effect <= ours.ci_high

    names = ["representative_arms"]
    if results.log and results.log.generations > 1:
        names.append("generations")
    if results.enrolment and results.enrolment.early_views:
        names.append("enrolment")
    if results.settings.affects == "both":
        names.append("views_received")
    causes = [str(check.message) for check in results.checks_with("ok") if check.name in names]
    if results.settings.headline != "anchored" or not causes or not any(map(apart, results.treatments)):
        return ""
    return " ".join(["The paper's estimator (flywheel) gives another answer than the anchored one, or none.", *causes])
