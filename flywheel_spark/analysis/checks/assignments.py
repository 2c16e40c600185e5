"""Checks of who is in the arms."""

from collections.abc import Mapping

from scipy.special import chdtrc

from flywheel_spark.analysis.checks.check import FAIL, OK, SURPRISING, WARN, Check, p_text
from flywheel_spark.analysis.summary import Summary
from flywheel_spark.config import Experiment, label_key

_MANY_CONFLICTS = 0.01
_FEW_IN_LOG = 0.1


def of_assignments(experiment: Experiment, summary: Summary) -> list[Check]:
    users = {arm: moments.users for arm, moments in summary.users.moments().items()}
    split = {label_key(arm): share for arm, share in (experiment.split or dict.fromkeys(users, 1.0)).items()}
    split.pop(label_key(experiment.holdout), None)
    total = sum(users.values())
    return [sample_ratio(users, split), two_arms(summary.conflicts, total), users_in_log(summary.active, total)]


def sample_ratio(users: Mapping[str, int], split: Mapping[str, float]) -> Check:
    total = sum(users.values())
    expected = {arm: total * share / sum(split.values()) for arm, share in split.items()}
    chi_square = sum((users.get(arm, 0) - size) ** 2 / size for arm, size in expected.items())
    p_value = float(chdtrc(len(split) - 1, chi_square))
    if p_value >= SURPRISING:
        return Check("sample_ratio", OK, f"The arms' sizes fit the intended split ({p_text(p_value)}).")
    sizes = "; ".join(
        f"{arm} has {users.get(arm, 0):,} users for {size:,.0f} expected" for arm, size in expected.items()
    )
    return Check(
        "sample_ratio",
        FAIL,
        f"The arms' sizes do not fit the intended split ({p_text(p_value)}): {sizes}. The arms may not be comparable.",
        "If the split is uneven by design, set split. Otherwise find where users are lost or added before you decide.",
    )


def two_arms(conflicts: int, users: int) -> Check:
    if conflicts == 0:
        return Check("users_in_two_arms", OK, "No user is listed in two arms.")
    share = conflicts / (conflicts + users)
    return Check(
        "users_in_two_arms",
        FAIL if share > _MANY_CONFLICTS and conflicts > 1 else WARN,
        f"Users listed in two arms, and so left out of both: {conflicts:,} ({share:.2%}). "
        "If they are the more active users, the effect is distorted.",
        "Find out why they were assigned twice; a changed split or a merged account often does it.",
    )


def users_in_log(active: int, users: int) -> Check:
    found = f"{active:,} of {users:,} assigned users ({active / users:.1%}) sent or received a view."
    if active >= _FEW_IN_LOG * users:
        return Check("users_in_log", OK, found)
    return Check(
        "users_in_log",
        WARN,
        f"{found} The others count as zeros, which is wrong if their ids simply do not match.",
        "Check that both tables write ids the same way. If sharing really is this rare, the result stands.",
    )
