"""What the reports say, counted afresh from the log each time. The names are those of the API."""

from tests.model.reference.allocation import Allocation


def _units(decisions):
    return len({(d.unit, d.forgotten_at) if d.unit else d for d in decisions})


class Totals(Allocation):
    # An arm's value multiplies the reward, and no other metric.
    is_valued = True

    def logged(self, decision):
        return {
            "arm": decision.arm,
            "mode": decision.mode,
            "reward": decision.reward(self.now),
            "defaulted": not decision.events and decision.is_settled(self.now),
            "override_arm": None if decision.given == decision.arm else decision.given,
            "deferred": decision.shown_at is None,
        }

    @property
    def samples(self):
        return [decision for decision in self.kept if decision.is_settled(self.now)]

    @property
    def _counted(self):
        """The experiment's own decisions that were shown. An erasure takes none away."""
        return [d for d in self.log if d.mode != "observed" and not d.imported and d.shown_at is not None]

    def stats(self):
        waiting = [d for d in self.kept if d in self._counted and d.reward(self.now) is None]
        return {
            "decisions": sum(decision in self._counted for decision in self.kept),
            "samples": len(self.samples),
            "random_samples": sum(d.mode == "random" and d.given == d.arm for d in self.samples),
            "awaiting_reward": len(waiting),
        }

    def feedback_counts(self):
        counts = {name: self.answers[name] for name in ("recorded", "duplicate", "corrected", "unmatched")}
        return counts | {"late": self.answers["window_closed"]}

    def arm(self, name):
        settled = [d for d in self._counted if d.arm == d.given == name and d.is_settled(self.now)]
        return {
            "decisions": sum(d.arm == name and d in self._counted for d in self.kept),
            "rewards": len(settled),
            "total_reward": sum(self._worth(decision) for decision in settled),
            "samples": sum(decision.given == name for decision in self.samples),
            "remaining": self.remaining(name),
        }

    def lift(self):
        return self._lift(self.old_rule, self.options.get("holdout"))

    def results(self):
        """Those of the conclusions."""
        return [self._lift(*conclusion) for conclusion in self.conclusions]

    def _lift(self, rule, holdout):
        compared = [d for d in self._counted if d.rule == rule and d.is_settled(self.now)]
        if any(decision.holdout and decision.holdout["share"] == 1 for decision in compared):
            # The manual does not say which decisions can be compared while the bandit only watches.
            return {"against": "holdout"}
        held = [d for d in compared if d.mode == ("holdout" if holdout else "random")]
        return {
            "against": "holdout" if holdout else "uniform",
            "decisions": len(compared),
            "baseline_decisions": len(held),
            "baseline_counted": sum(map(self._worth, held)) / len(held) if held else None,
            "units": _units(compared),
            "baseline_units": _units(held),
        }

    def guardrail(self):
        """One for all users. An override counts, since the bandit's advice led to it."""
        own = [decision for decision in self._counted if decision.mode != "holdout"]
        values = [self._worth(decision) for decision in own if decision.is_settled(self.now)]
        return {
            "decisions": len(own),
            "values": len(values),
            "mean": sum(values) / len(values) if values else None,
        }

    def _worth(self, decision):
        return decision.reward(self.now) * (self.arms[decision.arm].get("value", 1) if self.is_valued else 1)
