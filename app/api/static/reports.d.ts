// The parts of the service's answers that the checked files read. /openapi.json has them whole.

export type Interval = [number, number];
export type Format = (value: number | null, signed?: boolean) => string;

export interface Arm {
  name: string;
  value: number;
  paused: boolean;
  starts_at?: string;
  ends_at?: string;
}

export interface Holdout {
  share: number;
  arm: string | null;
}

export interface MetricOptions {
  family: Experiment["family"];
  lower_is_better: boolean;
  window_seconds: number | null;
  default: number | null;
  ratio?: [string, string];
}

/** The reward or a further metric, as the page shows it. */
export interface Metric {
  name: string;
  /** For use within a sentence. */
  label: string;
  family: Experiment["family"];
  lowerIsBetter: boolean;
  ratio?: [string, string];
  /** The goal's. */
  weights?: Record<string, number>;
  isRate: boolean;
  format: Format;
  /** The seconds until a decision's value is final; 0 if it is as soon as it comes. */
  wait: number;
}

export interface Experiment {
  name: string;
  tag: string;
  family: "linear" | "logistic" | "poisson";
  arms: Arm[];
  open_arms: boolean;
  holdout: Holdout | null;
  lower_is_better: boolean;
  min_exploration: number;
  reward_window_seconds: number | null;
  default_reward: number | null;
  metrics?: Record<string, MetricOptions>;
  goal?: Record<string, number> | null;
  guardrails?: Guardrail[];
  concluded?: { ship: string | null } | null;
}

export interface Result {
  number: number;
  started: string;
  ended: string;
  old_rule: Holdout | null;
  why: "concluded" | "old_rule_changed" | "holdout_added" | "holdout_removed";
  ship: string | null;
  by: string | null;
  reason: string | null;
  metrics: Record<string, Lift>;
  guardrails: GuardrailReport[];
}

export interface Candidate {
  probability: number;
  whole: number;
  optimism: number;
  features: Record<string, number>;
  goal?: number;
}

export interface LookedUp {
  arm: string;
  mode: string;
  slot: number;
  model_version: number | null;
  explanation: { arms: Record<string, Candidate>; passed_over?: string; shipped?: string } | null;
  explained_by: "audit" | "version" | null;
  reason: string | null;
}

export interface Guardrail {
  metric: string;
  at_most?: number | null;
  at_least?: number | null;
  where?: string | null;
  times?: string | null;
  on_breach?: string;
}

export interface GuardrailReport extends Guardrail {
  limit: number | null;
  decisions: number;
  values: number;
  mean: number | null;
  interval: Interval | null;
  state: "kept" | "unproven" | "breached";
  recent: { decisions: number; mean: number; bound: number } | null;
  price: number;
  out_of_reach: boolean;
  reason: string | null;
}

/** By name, the metrics that are proven worse, and the guardrails that are breached. */
export interface Harms {
  now: string[];
  overall: string[];
  /** Worse, as the goal or a guardrail allows. */
  weighed: string[];
  limited: string[];
  breached: GuardrailReport[];
}

export type ArmStates = Record<string, { state: string; remaining: number | null }>;

export interface Change {
  time: string;
  by: string | null;
  role: string;
  reason: string | null;
  edits: { option: string; before: any; after: any }[];
}

export interface Version {
  version: number;
  samples: number;
  time: string;
}

export interface Lift {
  against: "holdout" | "uniform";
  verdict: "better" | "worse" | "unproven";
  difference: number | null;
  interval: Interval | null;
  baseline_reward: number | null;
  baseline_counted: number | null;
  decisions: number;
  baseline_decisions: number;
  units: number | null;
  baseline_units: number | null;
  returns: "more" | "less" | null;
  agreement: number | null;
  decisions_to_verdict: number | null;
  reason: string | null;
  waiting_helps: boolean;
  caveat: string | null;
  rule_changed: string | null;
}

export interface Point {
  time: string;
  rewards: number;
}

export interface Stats {
  decisions: number;
  lift: Lift;
  pinned_version: number | null;
  samples: number;
  feedback: Record<string, number>;
  model_version: number;
  warnings: { code: string; message: string }[];
  guardrails: GuardrailReport[];
  metrics: Record<string, { lift: Lift; samples: number; feedback: Record<string, number> }>;
}

export interface Events {
  metrics: Record<string, { event: string; matched: number; duplicates: number; waiting: number; unmatched: Record<string, number> }>;
  names: Record<string, number>;
  merged: number;
  not_merged: number;
}
