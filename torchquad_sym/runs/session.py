"""One search from start to end: resuming, running, and what is handed back however it ends."""

import time
from collections.abc import Sequence

from torchquad_sym.errors import SearchError
from torchquad_sym.rules.cells import FULL
from torchquad_sym.rules.pins import check_pins
from torchquad_sym.rules.product import gather, product_rule
from torchquad_sym.rules.rule import Rule, from_doubles, relabel
from torchquad_sym.rules.spaces import DESIGN_PROVENANCE
from torchquad_sym.rules.verification import verify
from torchquad_sym.runs.checkpoints import Checkpoint
from torchquad_sym.runs.coordinator import Coordinator
from torchquad_sym.runs.plans import FindPlan, Plan
from torchquad_sym.runs.progress import Watcher
from torchquad_sym.runs.resources import Resources
from torchquad_sym.search.batch import POLISH_GRACE
from torchquad_sym.search.decomposition import label
from torchquad_sym.search.finishing import judge, polish_all
from torchquad_sym.search.ranking import rank

POLISH_STEPS = 400  # about what polishing one rule takes
POLISH_SHARE = 0.05  # of the walltime, at most
MOST_POLISHED = 3  # times the lower estimate: a larger rule is no answer worth polishing


class NoRuleYet(SearchError):
    """Time ran out with nothing found, though nothing failed."""


class Session:
    """`patience` is how many seconds to wait for a first result, if more than `walltime`."""

    def __init__(
        self,
        plan: Plan,
        walltime: float,
        resources: Resources,
        watcher: Watcher | None,
        patience: float = 0.0,
    ) -> None:
        self.plan, self.walltime, self.patience = plan, walltime, patience
        self.workforce, self._found = resources.workforce, resources.found
        checkpoint = Checkpoint(resources.store, plan) if resources.store else None
        self.coordinator = Coordinator(plan, walltime, self.workforce, checkpoint, watcher)
        if plan.starts or plan.best:
            held = f", holding {plan.best.npts} points" if plan.best else ""
            self.coordinator.tell(f"Resumed after {plan.starts:,} starts{held}")
        elif checkpoint and checkpoint.functions_changed():
            self.coordinator.tell(
                "The space's functions have changed since the store last saw them. This is a new "
                "search, and the old one stays in the store"
            )

    @property
    def rules(self) -> list[Rule]:
        """Best first. There are none if the workers did nothing, so that no file is replaced."""
        return [] if self.workforce.fault else [ranked.rule for ranked in self.plan.ranked]

    def run(self) -> list[Rule]:
        """The rules, best first. An error or an interrupt carries those found until then."""
        try:
            try:
                self._search()
            except (KeyboardInterrupt, SearchError) as stop:
                # A failure is no reason to fall back on a rule that no search found.
                if self.rules or not (isinstance(stop, SearchError) or self.workforce.fault):
                    self._conclude(0)
                raise
            self._conclude(self.walltime - self.coordinator.elapsed)
        finally:
            self._found[:] = self.rules
        return [ranked.rule for ranked in self.plan.ranked]

    def _search(self) -> None:
        raise NotImplementedError

    def _conclude(self, seconds: float) -> None:
        """Do what remains once no more batches run, in about `seconds`."""


class FindSession(Session):
    plan: FindPlan

    def _search(self) -> None:
        self.coordinator.run(self.walltime, self.patience)
        if not self.plan.ranked:
            raise SearchError(self._nothing_found())

    def _nothing_found(self) -> str:
        plan, problem = self.plan, self.plan.problem
        message = (
            f"Found no rule {problem.demand} with {problem.npts} points on a "
            f"{problem.cell.name} in {plan.starts:,} starts."
        )
        advice = ["more time (-w)", "more points (-n)"]
        if leaders := self.coordinator.leaders():
            counts, _, residual, _ = min(leaders, key=lambda leader: leader.residual)
            message += f" The best residual was {residual:.1e}, in decomposition {label(counts)}."
            if residual < 1e-3 and not problem.allow_boundary:
                advice.append("points on the boundary (--allow-boundary)")
        if not problem.allow_negative:
            advice.append("negative weights (--allow-negative)")
        if plan.fewest < (problem.npts or 0):
            message += f" Solutions fell to rules of fewer points, down to {plan.fewest}."
        same = f" -s {problem.shape} -q {problem.degree}" if problem.ordinary else ""
        if same and problem.spec.symmetry != FULL:
            same += f" --symmetry {problem.spec.symmetry}"
        return (
            f"{message} Try {', '.join(advice)}, or `minimize{same}` for the fewest points that "
            "the search can reach."
        )


class MinimizeSession(Session):
    def hold(self, rules: Sequence[Rule]) -> None:
        """Take as found whichever of these rules pass verification at this degree."""
        problem, spec = self.plan.problem, self.plan.problem.spec
        for rule in rules:
            history = {k: v for k, v in rule.provenance.items() if k not in DESIGN_PROVENANCE}
            provenance = {"start": "given", **history, **problem.provenance}
            claims = spec.keywords | {"pinned": check_pins(rule, spec.pin)[0] if spec.pin else ()}
            if spec.facets and rule.facet_family != spec.facets:
                continue  # it has no weights for these facets
            if ranked := judge(problem, relabel(rule, provenance=provenance, **claims)):
                try:
                    self.coordinator.offer(ranked)
                finally:  # an interrupt may come before `run`
                    self._found[:] = self.rules

    def _search(self) -> None:
        polishing = POLISH_STEPS * self.plan.lanes[0].load.step_seconds(1)
        end = self.walltime - min(polishing, POLISH_SHARE * self.walltime)
        self.coordinator.run(end, self.patience)
        plan, problem = self.plan, self.plan.problem
        if not plan.best and not problem.ordinary:
            raise NoRuleYet(
                f"Found no rule {problem.demand} on a {problem.cell.name} in {plan.starts:,} "
                "starts. Try more time (-w). There may be none with positive weights on these "
                "nodes."
            )

    def _conclude(self, seconds: float) -> None:
        plan, problem, cell = self.plan, self.plan.problem, self.plan.problem.cell
        if not plan.best and not problem.ordinary:  # only total degree has a rule to fall back on
            return
        if not plan.best:
            orbits = gather(cell, *product_rule(cell, problem.degree), 1e-9)
            provenance = {"method": "minimize", "start": "product"}
            rule = from_doubles(cell, *orbits, degree=problem.degree, provenance=provenance)
            if not (report := verify(rule)):
                raise SearchError(f"No rule was found in time: {report.faults[0]}.")
            self.coordinator.tell("Out of time: falling back on a symmetrised Gauss product rule")
            self.coordinator.offer(rank(problem, rule, report, report.margin))
        elif plan.best.npts <= MOST_POLISHED * plan.lower_estimate:
            deadline = time.monotonic() + max(seconds, POLISH_GRACE)
            self.coordinator.offer(polish_all(plan.front.problem, plan.ranked, deadline)[0])
