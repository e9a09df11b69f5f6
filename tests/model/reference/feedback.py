"""Which decision a reward goes to. An answer is a status or an error's code, and for a unit an id."""

import math

from tests.model.reference.decision import Decision, Event
from tests.model.reference.experiment import Experiment


def _identity(body):
    """What tells the retry of a reward by unit, if anything does."""
    return body.get("reward_id") or ((body["time"], body["reward"]) if "time" in body else None)


class Feedback(Experiment):
    def feedback(self, body, real=(None, None)):
        """`real` is the product's answer. It counts only where the manual allows several."""
        if "covariates" in body:
            answer = self._observe(body), None
        elif "unit" in body:
            answer = self._by_unit(body, real)
        elif decision := self.find(body["decision_id"]):
            answer = self._give(decision, body, real[0]), None
        else:
            answer = "unknown_decision", None
        self.answers[answer[0]] += 1
        self.met.add(answer[0])
        return answer

    def follow(self, id, link, real):
        if not (decision := self.find(id)):
            return "unknown_link"
        if self.options.get("default_reward") is None and self.now >= self._present_end(decision):
            self.answers["window_closed"] += 1
            return "window_closed"
        self.met.add("link")
        body = {"decision_id": id, "reward": self.options["reward_links"][link], "reward_id": f"link:{link}"}
        return self.feedback(body, (real, None))[0]

    def _present_end(self, decision):
        """Only a window with a default is the decision's to keep. Any other follows the options."""
        window = self.options.get("reward_window_seconds")
        return math.inf if None in (window, decision.shown_at) else decision.shown_at + window

    def _aggregation(self, decision):
        is_windowed = decision.default is not None or decision.shown_at is None
        return self.options.get("reward_aggregation", "once") if is_windowed else "once"

    def _event(self, decision, body):
        """What adds to a reward or corrects it need not name an override's arm again."""
        corrects = body.get("correct", False)
        combines = self._aggregation(decision) != "once"
        arm = body.get("arm", decision.given if corrects or combines or self.has_metrics else decision.arm)
        id = _identity(body) if combines else body.get("reward_id")
        return Event(body["reward"], arm, id, corrects, body.get("time"))

    def _answers(self, decision, body):
        event = self._event(decision, body)
        unnamed = self._event(decision, {name: body[name] for name in body.keys() - {"arm"}})
        if event.arm not in (decision.arm, unnamed.arm) and not body.get("override"):
            return ["arm_conflict"]
        answers = decision.answers(event, self._aggregation(decision), self.now)
        return ["unmatched" if "unit" in body and each == "window_closed" else each for each in answers]

    def _give(self, decision, body, real):
        answers, event = self._answers(decision, body), self._event(decision, body)
        if answers in (["recorded"], ["corrected"]):
            self._note(decision, event)
            decision.show(self.now, self.options)
            decision.take(event, self._aggregation(decision), self.now)
        return real if real in answers else answers[0]

    def _note(self, decision, event):
        cases = {
            "override": event.arm != decision.arm,
            "several rewards": decision.rewards and not event.corrects,
            "reward after closing": decision.is_closed(self.now) and not event.corrects,
            "one reward corrected": event.corrects and event.id in {r.id for r in decision.rewards} - {None},
            "reward after correction": len(decision.events) > len(decision.rewards) and not event.corrects,
            "shown by its reward": decision.shown_at is None,
            "reward after a move": decision.imported,
        }
        self.met |= {case for case, holds in cases.items() if holds}

    def _by_unit(self, body, real):
        unit, time, retry = body["unit"], body.get("time"), _identity(body)
        is_retry = (unit, retry) in self.went
        if is_retry:
            choices = [first for first in self.went[unit, retry] if first.erased_at is None]
        else:
            choices = self._last_shown(unit, time)
            if all(slot in choices[0].slots for slot in choices):
                choices = [slot for slot in choices if slot.arm == body.get("arm")] or choices
            choices = [slot for slot in choices if self._is_open(slot, time)]
        # The lot among slots is the product's. A refusal does not say where it fell.
        drawn = [d for d in choices if d.id == real[1] or (not real[1] and real[0] in self._answers(d, body))]
        decision = next(iter(drawn + choices), None)
        answer = self._give(decision, body, real[0]) if decision else "unmatched"
        if retry:
            self.went.setdefault((unit, retry), drawn)
        if is_retry and answer == "unmatched":
            self.answers.update(unmatched=-1, duplicate=1)
        return answer, decision.id if answer in ("recorded", "duplicate") else None

    def _last_shown(self, unit, time):
        """The slots that it had been shown by then, of the request that it was shown last.

        On this clock the requests of a batch share their time, and any of their slots may be meant.
        """
        shown = [
            decision
            for decision in self.kept
            if decision.unit == unit and decision.mode != "observed"
            if decision.shown_at is not None and decision.shown_at <= (time or self.now)
        ]
        latest = max((decision.shown_at for decision in shown), default=None)
        made = {decision.made_at for decision in shown if decision.shown_at == latest}
        return [slot for slot in shown if slot.made_at in made]

    def _is_open(self, decision, time):
        if decision.default is None:
            return (time or self.now) < self._present_end(decision)
        return decision.is_open(time, self.now)

    def _observe(self, body):
        if first := self.find(body["observation_id"]):
            return "duplicate" if first.request == body else "decision_conflict"
        observed = Decision(body["observation_id"], body["arm"], "observed", body, self.now, self.now)
        observed.slots.append(observed)
        observed.take(Event(body["reward"], body["arm"]), "once", self.now)
        self.log.append(observed)
        return "recorded"
