const PATIENCE_MS = 2500;

// From the origin, since fetch refuses an address that inherits a user name and password.
export function request(path, options = {}, patience = PATIENCE_MS) {
  return fetch(location.origin + path, { ...options, signal: AbortSignal.timeout(patience) });
}

export async function json(path) {
  const answer = await request(path);
  if (!answer.ok) throw new Error(`${path}: ${answer.status}`);
  return answer.json();
}

// Runs `job` again and again, never twice at once, and whatever became of the last run.
export async function repeat(job, pauseMs) {
  for (;;) {
    await job().catch(() => {});
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}
