"""An experiment's options and its log, and what an operator does to them."""

from collections import Counter


class Experiment:
    has_metrics = False

    def __init__(self, options):
        self.options, self.now = options, 0.0
        # Erased decisions stay here, marked, since the totals keep them.
        self.log = []
        self.given, self.answers = Counter(), Counter()
        self.old_rule = 0
        # For each conclusion, the number of its old rule and its holdout.
        self.conclusions = []
        # By unit, the highest share that left it to the bandit and the lowest that held it out.
        self.sides = {}
        # Where each reward by unit went, by the unit and what tells a retry.
        self.went = {}
        # The rare cases that it has met, so that a test can tell that its run was worth something.
        self.met = set()

    @property
    def arms(self):
        return {arm["name"]: arm for arm in self.options["arms"]}

    @property
    def kept(self):
        return [decision for decision in self.log if decision.erased_at is None]

    def find(self, id):
        return next((decision for decision in self.kept if decision.id == id), None)

    def change(self, changes):
        options = self.options | changes
        window, default = options.get("reward_window_seconds"), options.get("default_reward")
        if default is not None and window is None:
            return "invalid_request"
        if default is None and options.get("reward_aggregation", "once") != "once":
            return "invalid_request"
        if 0 < (changes.get("holdout") or {"share": 0})["share"] < 1:
            options["concluded"] = None
        before, was_concluded, self.options = self._old_rule(), self.options.get("concluded"), options
        if was_concluded:
            self.old_rule += not options["concluded"] or bool(before) != bool(self._old_rule())
        else:
            self.old_rule += before != self._old_rule()
        self._lend_window()
        return "changed"

    def conclude(self, ship):
        if ship and (self.arms[ship].get("paused") or self.remaining(ship) == 0):
            return "invalid_request"
        holdout = self.options.get("holdout")
        self.conclusions += [] if self.options.get("concluded") else [(self.old_rule, holdout)]
        self.options = self.options | {
            "concluded": {"ship": ship},
            "holdout": holdout and holdout | {"share": 0},
        }
        self.met.add("concluded")
        return "changed"

    def reopen(self):
        if self.options.get("concluded"):
            holdout, before = self.options["holdout"], self.conclusions and self.conclusions[-1][1]
            if holdout and before and not holdout["share"]:
                holdout = holdout | {"share": before["share"]}
            self.options = self.options | {"concluded": None, "holdout": holdout}
            self.old_rule += 1

    def _lend_window(self):
        for decision in self.log:
            if decision.lost_window and decision.mode != "observed":
                decision.window = self.options.get("reward_window_seconds")
                decision.default = self.options.get("default_reward")

    def _old_rule(self):
        holdout = self.options.get("holdout")
        return holdout and (holdout["arm"], self.arms.get(holdout["arm"], {}).get("paused", False))

    def erase(self, id):
        if decision := self.find(id):
            self._erase(decision.slots)
            return "erased"
        return "unknown_decision"

    def erase_unit(self, unit):
        self._erase([decision for decision in self.kept if decision.unit == unit])
        self._forget(unit)

    def _erase(self, decisions):
        for decision in decisions:
            decision.erased_at = self.now
            self.met.add("erased")
        for unit in {decision.unit for decision in decisions} - {other.unit for other in self.kept}:
            self._forget(unit)

    def _forget(self, unit):
        self.went = {key: slots for key, slots in self.went.items() if key[0] != unit}
        for decision in self.log:
            if unit and decision.unit == unit:
                decision.forgotten_at = decision.forgotten_at or self.now

    def move(self):
        """Go on from an export, in an empty store."""
        self.log, self.answers, self.went = self.kept, Counter(), {}
        self.conclusions = []
        for decision in self.log:
            decision.earned, decision.lost_window = decision.reward(self.now), decision.is_settled(self.now)
            decision.imported = True
            # Nor does it say which rewards came by unit, so any of their ids tells a retry.
            # Requests that came in one batch share their time on this clock, and are not told apart.
            alike = [d for d in self.log if (d.unit, d.made_at) == (decision.unit, decision.made_at)]
            for id in {event.id for event in decision.events} - {None}:
                self.went.setdefault((decision.unit, id), []).extend(d for d in alike if d.mode != "observed")
        self._lend_window()
        if not any(decision.unit for decision in self.log):
            self.sides = {}
        self.met.add("moved")
