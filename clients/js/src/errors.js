/** A call failed. `status` is null if no answer came. */
export class ClientError extends Error {
  /** @param {string} code @param {string} message @param {number | null} status */
  constructor(code, message, status = null) {
    super(message);
    this.name = new.target.name;
    this.code = code;
    this.status = status;
  }
}

/** The service refused the request, and would refuse it again. */
export class RefusedError extends ClientError {}

/** The service did not answer in time. It may or may not have acted. */
export class UnavailableError extends ClientError {}
