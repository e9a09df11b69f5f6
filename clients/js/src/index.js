export { Client } from "./client.js";
export { ClientError, RefusedError, UnavailableError } from "./errors.js";
export { LocalClient } from "./local/client.js";
