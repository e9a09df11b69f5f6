rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a model goes stale when its worker is gone
    interval: 1m
    input_series:
      - {series: 'gmcp_model_lag_seconds{experiment="ads"}', values: 0+60x20}
      - {series: 'gmcp_model_lag_seconds{experiment="idle"}', values: 0x20}
      - {series: gmcp_workers, values: 1 1 0x18}
    alert_rule_test:
      - {eval_time: 8m, alertname: GmcpModelStale}
      - eval_time: 12m
        alertname: GmcpModelStale
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: Samples of ads have waited over 5 minutes for a refit.}
      - {eval_time: 3m, alertname: GmcpNoWorker}
      - eval_time: 5m
        alertname: GmcpNoWorker
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No worker is running, so nothing is being learned."}
  - name: rewards stop for a busy experiment, and are merely rare for a clinic
    interval: 1m
    input_series:
      - {series: 'gmcp_decisions_total{experiment="ads",arm="a"}', values: 0+1000x100}
      - {series: 'gmcp_feedback_total{experiment="ads",outcome="recorded"}', values: 0+50x40 2000x60}
      - {series: 'gmcp_feedback_total{experiment="ads",outcome="defaulted"}', values: 0+950x100}
      - {series: 'gmcp_decisions_total{experiment="clinic",arm="a"}', values: 0+1x100}
      - {series: 'gmcp_feedback_total{experiment="clinic",outcome="recorded"}', values: 0 3x100}
    alert_rule_test:
      - {eval_time: 60m, alertname: GmcpRewardsStopped}
      - eval_time: 80m
        alertname: GmcpRewardsStopped
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "ads still decides, but has had no reward for 30 minutes."}
  - name: server errors alert, and callers' errors do not
    interval: 1m
    input_series:
      - {series: 'gmcp_http_requests_total{status="200"}', values: 0+1000x40}
      - {series: 'gmcp_http_requests_total{status="422"}', values: 0+500x40}
      - {series: 'gmcp_http_requests_total{status="503"}', values: 0x20 100+100x20}
    alert_rule_test:
      - {eval_time: 20m, alertname: GmcpErrors}
      - eval_time: 30m
        alertname: GmcpErrors
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Over 1% of requests fail on the server's side.}
  - name: fits keep failing, then the service goes down
    interval: 1m
    input_series:
      - {series: 'gmcp_refit_failures_total{experiment="ads",arm="a"}', values: 0+12x20}
      - {series: 'up{job="gmcp",instance="one"}', values: 0x20}
      - {series: 'up{job="gmcp",instance="two"}', values: 1x10 0x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: GmcpFitsFailing}
      - eval_time: 15m
        alertname: GmcpFitsFailing
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "An arm of ads keeps failing to fit, and serves its last model."}
      - {eval_time: 9m, alertname: GmcpDown}
      - eval_time: 15m
        alertname: GmcpDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No API process answers, or none can reach the database."}
  - name: a proven loss, and states that can only be mistakes
    interval: 1m
    input_series:
      - {series: 'gmcp_goal_verdict{experiment="ads",against="holdout"}', values: 0 0 -1x60}
      - {series: 'gmcp_goal_verdict{experiment="good",against="holdout"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="no_feedback"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="news",code="only_positive_rewards"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="shop",code="mostly_late"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="shop",code="links_ended"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="holdout_arm_paused"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="shop",code="unbalanced_sides"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="shop",code="contested_rewards"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="share_unmet"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="arms_running_out"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="no_running_arm"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="good",code="mostly_late"}', values: 0x60}
    alert_rule_test:
      - {eval_time: 5m, alertname: GmcpProvenWorse}
      - eval_time: 10m
        alertname: GmcpProvenWorse
        exp_alerts:
          - exp_labels: {severity: critical, experiment: ads, against: holdout}
            exp_annotations: {summary: "ads is proven worse than its baseline; raise its holdout's share to 1."}
      - eval_time: 40m
        alertname: GmcpNoFeedback
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "ads has had no feedback; post each reward with its decision_id."}
      - eval_time: 40m
        alertname: GmcpOnlyPositiveRewards
        exp_alerts:
          - exp_labels: {severity: warning, experiment: news}
            exp_annotations: {summary: "news hears only of successes; set a window with a default_reward of 0."}
      - eval_time: 40m
        alertname: GmcpRewardsLate
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop}
            exp_annotations: {summary: "Most rewards of shop come after their window; raise reward_window_seconds."}
      - eval_time: 40m
        alertname: GmcpLinksEnded
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop}
            exp_annotations: {summary: "shop loses clicks after a reload; raise its window above sticky_seconds."}
      - eval_time: 10m
        alertname: GmcpHoldoutArmPaused
        exp_alerts:
          - exp_labels: {severity: critical, experiment: ads}
            exp_annotations: {summary: "The holdout of ads gets arms at random; resume its arm, or name another."}
      - eval_time: 40m
        alertname: GmcpSidesUnbalanced
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop}
            exp_annotations: {summary: "shop can give no verdict, as one side lacks more rewards than the other."}
      - eval_time: 40m
        alertname: GmcpRewardsContested
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop}
            exp_annotations: {summary: "Rewards by unit in shop favour the arm shown last; set sticky_seconds."}
      - eval_time: 40m
        alertname: GmcpShareUnmet
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "An arm of ads cannot keep to its share; see which requests offer it."}
      - eval_time: 2m
        alertname: GmcpArmsRunningOut
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "The last arms of ads will soon end or be used up; add or extend one."}
      - eval_time: 1m
        alertname: GmcpNoRunningArm
        exp_alerts:
          - exp_labels: {severity: critical, experiment: ads}
            exp_annotations: {summary: "ads has no arm left, and refuses every decision; add or extend one."}
  - interval: 1m
    input_series:
      - {series: 'gmcp_warning{experiment="ads",code="rewards_stopped"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="mostly_unmatched"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="mostly_refused"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="covariate_changed"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="ads",code="covariate_missing"}', values: 1x60}
      - {series: 'gmcp_warning{experiment="blip",code="rewards_stopped"}', values: 1 1 0x58}
    alert_rule_test:
      - eval_time: 5m
        alertname: GmcpRewardsStopped
        exp_alerts:
          - exp_labels: {severity: critical, experiment: ads}
            exp_annotations: {summary: "The rewards of ads have stopped; check that the caller still sends them."}
      - eval_time: 10m
        alertname: GmcpRewardsUnmatched
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "Most rewards by unit in ads find no decision; check their time zone and their unit."}
      - eval_time: 5m
        alertname: GmcpRequestsRefused
        exp_alerts:
          - exp_labels: {severity: critical, experiment: ads}
            exp_annotations: {summary: "Most requests to ads are refused; its warning names the error."}
      - eval_time: 10m
        alertname: GmcpCovariateChanged
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "A covariate of ads has turned from a number into text, or the reverse."}
      - eval_time: 10m
        alertname: GmcpCovariateMissing
        exp_alerts:
          - exp_labels: {severity: warning, experiment: ads}
            exp_annotations: {summary: "A covariate of ads has stopped coming; check what the caller sends."}
  - name: a further metric is proven worse, or has a warning
    interval: 1m
    input_series:
      - {series: 'gmcp_metric_lift_verdict{experiment="shop",metric="refund",against="holdout"}', values: 0x9 -1x20}
      - {series: 'gmcp_metric_lift_verdict{experiment="shop",metric="visit",against="holdout"}', values: 0x9 1x20}
      - {series: 'gmcp_metric_warning{experiment="shop",metric="refund",code="event_not_seen"}', values: 1x30}
      - {series: 'gmcp_metric_warning{experiment="shop",metric="visit",code="mostly_late"}', values: 1 1 stale}
      - {series: 'gmcp_warning{experiment="shop",code="uneven_merges"}', values: 1x30}
    alert_rule_test:
      - {eval_time: 12m, alertname: GmcpMetricProvenWorse}
      - eval_time: 15m
        alertname: GmcpMetricProvenWorse
        exp_alerts:
          - exp_labels: {severity: critical, experiment: shop, metric: refund, against: holdout}
            exp_annotations: {summary: "shop is proven worse on refund; see its scorecard."}
      - eval_time: 10m
        alertname: GmcpMetricWarning
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop, metric: refund, code: event_not_seen}
            exp_annotations: {summary: "refund in shop has the warning event_not_seen; the dashboard gives its cure."}
      - eval_time: 30m
        alertname: GmcpMergesUneven
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop}
            exp_annotations: {summary: "Logging in depends on the arm in shop, which may skew its lift."}
  - name: one metric stops, while another goes on, a third is merely rare, and another experiment has ended
    interval: 1m
    input_series:
      - {series: 'gmcp_decisions_total{experiment="shop",arm="a"}', values: 0+1000x120}
      - {series: 'gmcp_metric_feedback_total{experiment="shop",metric="refund",outcome="recorded"}', values: 0+50x40 2000x80}
      - {series: 'gmcp_metric_feedback_total{experiment="shop",metric="refund",outcome="defaulted"}', values: 0+950x120}
      - {series: 'gmcp_metric_feedback_total{experiment="shop",metric="visit",outcome="recorded"}', values: 0+50x120}
      - {series: 'gmcp_metric_feedback_total{experiment="shop",metric="rare",outcome="recorded"}', values: 0 3x120}
      - {series: 'gmcp_decisions_total{experiment="ended",arm="a"}', values: 0+1000x40 40000x80}
      - {series: 'gmcp_metric_feedback_total{experiment="ended",metric="refund",outcome="recorded"}', values: 0+50x40 2000x80}
    alert_rule_test:
      - {eval_time: 90m, alertname: GmcpMetricStopped}
      - eval_time: 110m
        alertname: GmcpMetricStopped
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop, metric: refund}
            exp_annotations: {summary: "shop still decides, but has had no value of refund for an hour."}
  - name: events match nothing, which is no fault where some do, where they follow older orders, or where nothing is decided
    interval: 1m
    input_series:
      - {series: 'gmcp_decisions_total{experiment="shop",arm="a"}', values: 0+100x60}
      - {series: 'gmcp_events_total{experiment="shop",metric="reward",outcome="no_decision"}', values: 0+10x60}
      - {series: 'gmcp_events_total{experiment="shop",metric="reward",outcome="matched"}', values: 0x60}
      - {series: 'gmcp_events_total{experiment="shop",metric="visit",outcome="no_decision"}', values: 0+100x60}
      - {series: 'gmcp_events_total{experiment="shop",metric="visit",outcome="matched"}', values: 0+1x60}
      - {series: 'gmcp_events_total{experiment="shop",metric="refund",outcome="not_followed"}', values: 0+10x60}
      - {series: 'gmcp_events_total{experiment="shop",metric="refund",outcome="matched"}', values: 0x60}
      - {series: 'gmcp_decisions_total{experiment="ended",arm="a"}', values: 500x60}
      - {series: 'gmcp_events_total{experiment="ended",metric="reward",outcome="no_decision"}', values: 0+10x60}
      - {series: 'gmcp_events_total{experiment="ended",metric="reward",outcome="matched"}', values: 7x60}
    alert_rule_test:
      - {eval_time: 30m, alertname: GmcpEventsUnmatched}
      - eval_time: 50m
        alertname: GmcpEventsUnmatched
        exp_alerts:
          - exp_labels: {severity: warning, experiment: shop, metric: reward}
            exp_annotations: {summary: "Events for reward in shop come, and none matches; the dashboard says why."}
  - name: a breach alerts once, and a harm that a limit allows does not
    interval: 1m
    input_series:
      - {series: 'gmcp_guardrail_state{experiment="clinic",metric="bled",guardrail="0"}', values: 1x20}
      - {series: 'gmcp_guardrail_state{experiment="clinic",metric="bled",guardrail="1"}', values: 0x4 -1x15}
      - {series: 'gmcp_metric_warning{experiment="clinic",metric="bled",code="guardrail_breached"}', values: _x5 1x15}
      - {series: 'gmcp_metric_lift_verdict{experiment="shop",metric="discount",against="holdout"}', values: -1x20}
      - {series: 'gmcp_metric_traded{experiment="shop",metric="discount"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: GmcpGuardrailBreached}
      - eval_time: 5m
        alertname: GmcpGuardrailBreached
        exp_alerts:
          - exp_labels: {severity: critical, experiment: clinic, metric: bled, guardrail: "1"}
            exp_annotations: {summary: "The guardrail on bled in clinic is breached; the dashboard has the evidence."}
      - {eval_time: 20m, alertname: GmcpMetricWarning}
      - {eval_time: 20m, alertname: GmcpMetricProvenWorse}
  - name: a gain is news for a day
    interval: 1m
    input_series:
      - {series: 'gmcp_goal_verdict{experiment="ads",against="holdout"}', values: 0x9 1x1500}
    alert_rule_test:
      - {eval_time: 9m, alertname: GmcpProvenBetter}
      - eval_time: 20m
        alertname: GmcpProvenBetter
        exp_alerts:
          - exp_labels: {severity: info, experiment: ads, against: holdout}
            exp_annotations: {summary: "ads is proven better than its baseline; see its scorecard and guardrails."}
      - {eval_time: 25h, alertname: GmcpProvenBetter}
