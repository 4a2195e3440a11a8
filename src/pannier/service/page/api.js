// Calls the service, with the token if it needs one.

import { page } from "./elements.js";

const POLL_MILLISECONDS = 200, RETRY_MILLISECONDS = 2000;
export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// An error that may pass: the server is unreachable, restarting or busy.
class Unavailable extends Error {}

export async function api(method, path, body, signal) {
  const token = page.token.value.trim();
  if (/[^!-~]/.test(token)) throw new Error("The token has a space or a character that no token has. Enter it again.");
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) }).catch(() => {
    throw new Unavailable("The server does not answer. It may be down, or the files may be over its size limit.");
  });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  if (response.status === 401) {
    page["token-field"].hidden = false;
    page.token.focus();
    throw new Error(token ? "The server does not accept that token. Enter it again." : "This server needs its token. Enter it.");
  }
  const message = answer?.error ?? `The server answered with status ${response.status}, and gave no reason.`;
  throw new (response.ok || response.status > 501 ? Unavailable : Error)(message);
}

export const jobPath = (id) => `jobs/${encodeURIComponent(id)}`;

// Polls a job until it ends, and returns its last status. `show` gets each earlier one, or null if there was none.
export async function follow(id, show) {
  for (;;) {
    const job = await api("GET", jobPath(id)).catch((error) => {
      if (!(error instanceof Unavailable)) throw error;
    });
    if (job && !["queued", "running"].includes(job.status)) return job;
    show(job);
    await pause(job ? POLL_MILLISECONDS : RETRY_MILLISECONDS);
  }
}
