"""Which answers a request for a decision may get."""

from typing import NamedTuple

from tests.model.reference.decision import Decision
from tests.model.reference.experiment import Experiment


class Slot(NamedTuple):
    id: str
    arm: str
    mode: str


class Given(NamedTuple):
    slots: list[Slot]
    repeat: bool = False


def _given(decisions, repeat=False):
    return Given([Slot(decision.id, decision.arm, decision.mode) for decision in decisions], repeat)


class Allocation(Experiment):
    def remaining(self, arm):
        stock = self.arms[arm].get("max_decisions")
        return None if stock is None else max(0, stock - self.given[arm])

    def decide(self, request, real):
        """What is given, or the error's code. `real` is the product's answer, in the same form."""
        if first := self.find(request.get("decision_id")):
            self.met.add("retried decision")
            return _given(first.slots) if first.request == request else "decision_conflict"
        if self.options.get("sticky_seconds") and "unit" not in request:
            return "invalid_request"
        offered = [arm for arm in request.get("eligible_arms", self.arms) if not self.arms[arm].get("paused")]
        candidates = [arm for arm in offered if self.remaining(arm) != 0]
        if standing := self._standing(request, offered, candidates, real):
            self.met.add("repeat")
            for decision in standing:
                if not request.get("deferred"):
                    decision.show(self.now, self.options)
            return _given(standing, repeat=True)
        if candidates != offered:
            self.met.add("used up")
        if not candidates:
            return "no_eligible_arm"
        assert isinstance(real, Given), f"{request} is refused with {real}"
        self._check_draw(request, candidates, real.slots)
        return _given(self._log(request, real.slots))

    def show(self, id):
        if not (decision := self.find(id)):
            return "unknown_decision"
        if decision.shown_at is not None:
            return "duplicate"
        decision.show(self.now, self.options)
        return "recorded"

    def _standing(self, request, offered, candidates, real):
        seconds, holdout = self.options.get("sticky_seconds"), self.options.get("holdout")
        own = [d for d in self.kept if d.unit == request.get("unit") and d.mode != "observed"]
        if not (seconds and own):
            return None
        latest, wanted = own[-1], request.get("slots", 1)
        slots = latest.slots[:wanted]
        if self.now >= latest.made_at + seconds:
            return None
        if any(slot.arm not in offered for slot in slots):
            return None
        if len(slots) < min(wanted, len(candidates)):
            return None
        if latest.mode == "holdout" and not holdout:
            return None
        if holdout and holdout["share"] == 1:
            old = self._old_arm(request, candidates)
            if latest.mode != "holdout" or old not in (None, latest.arm):
                return slots if getattr(real, "repeat", False) else None
        elif latest.mode == "holdout" and latest.holdout["share"] == 1:
            stays = getattr(real, "repeat", False)
            self._check_side(latest.unit, stays)
            return slots if stays else None
        return slots

    def _old_arm(self, request, candidates):
        """None stands for a uniform draw."""
        arm = self.options["holdout"]["arm"]
        return arm if arm in candidates else None

    def _check_draw(self, request, candidates, slots):
        arms = [slot.arm for slot in slots]
        assert len(set(arms)) == len(arms) == min(request.get("slots", 1), len(candidates)), slots
        assert set(arms) <= set(candidates), f"{arms} are not all among {candidates}"
        assert slots[0].id == request.get("decision_id", slots[0].id)
        assert not any(self.find(slot.id) for slot in slots), f"{slots} is no new decision"
        (is_held_out,) = {slot.mode == "holdout" for slot in slots}
        self._check_side(request.get("unit"), is_held_out)
        if is_held_out:
            self.met.add("held out")
            assert self._old_arm(request, candidates) in (None, arms[0])
        elif (ship := (self.options.get("concluded") or {}).get("ship")) in candidates:
            self.met.add("shipped")
            assert arms[0] == ship

    def _check_side(self, unit, is_held_out):
        share = (self.options.get("holdout") or {"share": 0})["share"]
        free, held = self.sides.get(unit, (0, 1))
        assert share > free if is_held_out else share < held, f"{unit} is on the wrong side at {share}"
        if unit is not None:
            self.sides[unit] = (free, min(held, share)) if is_held_out else (max(free, share), held)

    def _log(self, request, slots):
        options, made = self.options, []
        holdout = options.get("holdout")
        # While its arm is paused, the old rule is a uniform draw, which cannot run out.
        is_fixed = holdout and not self.arms[holdout["arm"]].get("paused")
        has_run_out = is_fixed and self.remaining(holdout["arm"]) == 0
        for slot in slots:
            is_compared = not has_run_out if holdout else not made
            rule = self.old_rule if is_compared and not options.get("concluded") else None
            decision = Decision(*slot, request, self.now, holdout=holdout, rule=rule, slots=made)
            if not request.get("deferred"):
                decision.show(self.now, options)
            made.append(decision)
            self.given[slot.arm] += 1
        self.log += made
        return made
