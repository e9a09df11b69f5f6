# Every API process reports the whole deployment, so take max over instances, never sum.
groups:
  - name: gmcp
    rules:
      - alert: GmcpModelStale
        expr: max by (experiment) (gmcp_model_lag_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Samples of {{ $labels.experiment }} have waited over 5 minutes for a refit.
      - alert: GmcpNoWorker
        expr: max(gmcp_workers) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is running, so nothing is being learned.
      # Defaults do not count: they keep coming when the click pipeline has broken.
      - alert: GmcpRewardsStopped
        expr: >
          max by (experiment) (sum by (experiment, instance) (increase(gmcp_decisions_total[30m]))) > 0
          and max by (experiment) (increase(gmcp_feedback_total{outcome="recorded"}[30m])) == 0
          and max by (experiment) (increase(gmcp_feedback_total{outcome="recorded"}[1d])) > 500
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} still decides, but has had no reward for 30 minutes."
      - alert: GmcpProvenWorse
        expr: min by (experiment, against) (gmcp_goal_verdict) < 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.experiment }} is proven worse than its baseline; raise its holdout's share to 1."
      # News, and no fault: it ends by itself after a day.
      - alert: GmcpProvenBetter
        expr: >
          max by (experiment, against) (gmcp_goal_verdict) > 0
          unless max by (experiment, against) (gmcp_goal_verdict offset 1d) > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.experiment }} is proven better than its baseline; see its scorecard and guardrails."
      - alert: GmcpGuardrailBreached
        expr: min by (experiment, metric, guardrail) (gmcp_guardrail_state) < 0
        labels: {severity: critical}
        annotations:
          summary: "The guardrail on {{ $labels.metric }} in {{ $labels.experiment }} is breached; the dashboard has the evidence."
      - alert: GmcpMetricProvenWorse
        expr: >
          min by (experiment, metric, against) (gmcp_metric_lift_verdict) < 0
          unless on (experiment, metric) gmcp_metric_traded
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.experiment }} is proven worse on {{ $labels.metric }}; see its scorecard."
      - alert: GmcpMetricStopped
        expr: >
          max by (experiment, metric) (increase(gmcp_metric_feedback_total{outcome="recorded"}[1h])) == 0
          and max by (experiment, metric) (increase(gmcp_metric_feedback_total{outcome="recorded"}[1d])) > 500
          and on (experiment) sum by (experiment) (increase(gmcp_decisions_total[1h])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} still decides, but has had no value of {{ $labels.metric }} for an hour."
      - alert: GmcpMetricWarning
        expr: max by (experiment, metric, code) (gmcp_metric_warning{code!="guardrail_breached"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.metric }} in {{ $labels.experiment }} has the warning {{ $labels.code }}; the dashboard gives its cure."
      # Refunds of orders from before the experiment follow nothing, and rightly so.
      - alert: GmcpEventsUnmatched
        expr: >
          max by (experiment, metric) (sum without (outcome) (increase(gmcp_events_total{outcome!~"matched|duplicate|second|not_followed"}[6h]))) > 100
          and max by (experiment, metric) (increase(gmcp_events_total{outcome="matched"}[6h])) == 0
          and on (experiment) max by (experiment) (sum by (experiment, instance) (increase(gmcp_decisions_total[6h]))) > 100
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Events for {{ $labels.metric }} in {{ $labels.experiment }} come, and none matches; the dashboard says why."
      - alert: GmcpMergesUneven
        expr: max by (experiment) (gmcp_warning{code="uneven_merges"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Logging in depends on the arm in {{ $labels.experiment }}, which may skew its lift."
      - alert: GmcpNoFeedback
        expr: max by (experiment) (gmcp_warning{code="no_feedback"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} has had no feedback; post each reward with its decision_id."
      - alert: GmcpOnlyPositiveRewards
        expr: max by (experiment) (gmcp_warning{code="only_positive_rewards"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} hears only of successes; set a window with a default_reward of 0."
      - alert: GmcpRewardsLate
        expr: max by (experiment) (gmcp_warning{code="mostly_late"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Most rewards of {{ $labels.experiment }} come after their window; raise reward_window_seconds."
      - alert: GmcpLinksEnded
        expr: max by (experiment) (gmcp_warning{code="links_ended"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} loses clicks after a reload; raise its window above sticky_seconds."
      - alert: GmcpHoldoutArmPaused
        expr: max by (experiment) (gmcp_warning{code="holdout_arm_paused"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The holdout of {{ $labels.experiment }} gets arms at random; resume its arm, or name another."
      - alert: GmcpSidesUnbalanced
        expr: max by (experiment) (gmcp_warning{code="unbalanced_sides"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} can give no verdict, as one side lacks more rewards than the other."
      - alert: GmcpRewardsContested
        expr: max by (experiment) (gmcp_warning{code="contested_rewards"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Rewards by unit in {{ $labels.experiment }} favour the arm shown last; set sticky_seconds."
      - alert: GmcpShareUnmet
        expr: max by (experiment) (gmcp_warning{code="share_unmet"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "An arm of {{ $labels.experiment }} cannot keep to its share; see which requests offer it."
      - alert: GmcpArmsRunningOut
        expr: max by (experiment) (gmcp_warning{code="arms_running_out"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The last arms of {{ $labels.experiment }} will soon end or be used up; add or extend one."
      - alert: GmcpNoRunningArm
        expr: max by (experiment) (gmcp_warning{code="no_running_arm"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.experiment }} has no arm left, and refuses every decision; add or extend one."
      - alert: GmcpRewardsStopped
        expr: max by (experiment) (gmcp_warning{code="rewards_stopped"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The rewards of {{ $labels.experiment }} have stopped; check that the caller still sends them."
      - alert: GmcpRewardsUnmatched
        expr: max by (experiment) (gmcp_warning{code="mostly_unmatched"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most rewards by unit in {{ $labels.experiment }} find no decision; check their time zone and their unit."
      - alert: GmcpRequestsRefused
        expr: max by (experiment) (gmcp_warning{code="mostly_refused"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Most requests to {{ $labels.experiment }} are refused; its warning names the error."
      - alert: GmcpCovariateChanged
        expr: max by (experiment) (gmcp_warning{code="covariate_changed"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A covariate of {{ $labels.experiment }} has turned from a number into text, or the reverse."
      - alert: GmcpCovariateMissing
        expr: max by (experiment) (gmcp_warning{code="covariate_missing"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A covariate of {{ $labels.experiment }} has stopped coming; check what the caller sends."
      - alert: GmcpErrors
        expr: >
          max(sum by (instance) (rate(gmcp_http_requests_total{status=~"5.."}[5m])))
          > 0.01 * max(sum by (instance) (rate(gmcp_http_requests_total[5m])))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests fail on the server's side.
      - alert: GmcpFitsFailing
        expr: max by (experiment) (increase(gmcp_refit_failures_total[10m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An arm of {{ $labels.experiment }} keeps failing to fit, and serves its last model.
      # /metrics reads the database, so this also fires when that is down.
      - alert: GmcpDown
        expr: max(up{job="gmcp"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No API process answers, or none can reach the database.
