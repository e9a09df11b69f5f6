/** Named values, which may be nested; or a vector. They are read as `JSON.stringify` writes them. */
export type Covariates = object | readonly number[];

/** Times are in seconds. */
export interface ClientOptions {
  apiKey?: string;
  /** Bounds one attempt. Default: 2. */
  timeout?: number;
  /** Bounds a whole call with its retries. Default: 5. */
  deadline?: number;
  /** Default: 3. */
  retries?: number;
  /** Default: `console.warn`. */
  warn?: (message: string) => void;
}

/** The sizes are for each experiment. */
export interface LocalOptions extends ClientOptions {
  /** A folder for the last snapshot and for what has yet to be uploaded. Processes may share it. */
  spool?: string;
  /** Default: 256 MiB. */
  spoolBytes?: number;
  /** Default: 32 MiB. */
  memoryBytes?: number;
  /** For so long it decides from the last snapshot while the service is down. Default: an hour. */
  maxStaleness?: number;
  /** Gives numbers in [0, 1). Default: `Math.random`. */
  random?: () => number;
}

export interface DecideOptions {
  experiment?: string;
  eligibleArms?: readonly string[];
  /** This request's candidates, in place of `eligibleArms`. */
  arms?: readonly (string | { name: string; features?: Covariates; value?: number })[];
  slots?: number;
  /** What the rule in use before would choose; with slots, a list. */
  baselineArm?: string | readonly string[];
  /** Who is asking, if they may come back. */
  unit?: string | number;
  /** It counts only once it is `shown`, or has a reward. */
  deferred?: boolean;
  decisionId?: string;
  explain?: boolean;
  /** Given if the service is needed and does not answer in time. */
  fallbackArm?: string;
}

export interface FeedbackOptions {
  metrics?: Record<string, number | boolean>;
  /** The arm that was played. It is required with a bare id. */
  arm?: string;
  /** A person gave `arm` instead of the decided arm. */
  override?: boolean;
  /** Tells a second reward from a retry. */
  rewardId?: string;
  correct?: boolean;
  reason?: string;
  /** With an id of your own that a `LocalClient` may have yet to upload. */
  experiment?: string;
}

export interface UnitFeedbackOptions extends Pick<FeedbackOptions, "metrics" | "arm" | "rewardId" | "experiment"> {
  /** When it was earned. */
  time?: Date;
}

export interface Decision {
  decisionId: string;
  experiment: string;
  arm: string;
  /** Null for a fallback. */
  probability: number | null;
  mode: "random" | "screened" | "whole" | "holdout" | "fallback";
  modelVersion: number | null;
  /** It was made in this process. */
  local: boolean;
  fallback: boolean;
  /** It is the unit's standing decision, given again. */
  repeat: boolean;
  /** If slots were asked for, a decision for each, best place first. */
  slots: Decision[];
  /** In the holdout, what the bandit would have chosen. */
  shadowArm?: string;
  payload?: unknown;
  links?: Record<string, string>;
  explanation?: unknown;
  warnings: { code: string; covariate: string; message: string }[];
}

/** Asks the service for each decision. */
export class Client {
  constructor(url?: string, options?: ClientOptions);
  decide(covariates: Covariates, options?: DecideOptions): Promise<Decision>;
  /** Gives the service's status, such as "recorded"; or "queued", if it will be sent behind its decision. */
  feedback(decision: Decision | string, reward?: number | boolean | null, options?: FeedbackOptions): Promise<string>;
  unitFeedback(
    unit: string | number,
    reward?: number | boolean | null,
    options?: UnitFeedbackOptions,
  ): Promise<{ status: string; decisionId?: string }>;
  /** Says that a deferred decision's arm was shown. */
  shown(decision: Decision | string): Promise<string>;
  /** A logged decision, as the API gives it. */
  decision(decisionId: string): Promise<any>;
  /** Such as "lift", "scorecard", "guardrails" or "stats", as the API gives it. */
  report(name: string, experiment?: string): Promise<any>;
  /** Waits until the service has all that was queued. False if the seconds ran out. */
  flush(timeout?: number): Promise<boolean>;
  close(): Promise<void>;
}

/** Decides in this process, and uploads its log in the background. What it cannot decide goes to the service. */
export class LocalClient extends Client {
  private constructor();
  static connect(url: string, experiments: readonly string[], options?: LocalOptions): Promise<LocalClient>;
  /** Of this process's decisions and rewards. */
  readonly uploads: { readonly sent: number; readonly refused: number; readonly dropped: number };
  /** Fetches the snapshots now, and not within the next second. */
  refresh(): Promise<void>;
}

export class ClientError extends Error {
  code: string;
  /** Null if no answer came. */
  status: number | null;
}
/** The service refused the request, and would refuse it again. */
export class RefusedError extends ClientError {}
/** The service did not answer in time. It may or may not have acted. */
export class UnavailableError extends ClientError {}
