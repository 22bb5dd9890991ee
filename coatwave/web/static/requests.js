const PATIENCE_MS = 2500;

// From the origin, since fetch refuses an address that inherits a user name and password.
export function request(path, options = {}, patience = PATIENCE_MS) {
  return fetch(location.origin + path, { ...options, signal: AbortSignal.timeout(patience) });
}

export async function json(path, patience) {
  const answer = await request(path, {}, patience);
  if (!answer.ok) throw new Error(`${path}: ${answer.status}`);
  return answer.json();
}

// Gives the answer, or throws an Error whose message is fit for the operator.
export async function post(path, fields) {
  const answer = await request(path, { method: "POST", body: JSON.stringify(fields) }, 8000).catch(() => {
    throw new Error("The request was not answered.");
  });
  if (!answer.ok) throw Object.assign(new Error((await answer.json()).error), { status: answer.status });
  return answer.json();
}

// Runs `job` again and again, never twice at once, and whatever became of the last run.
export async function repeat(job, pauseMs) {
  for (;;) {
    await job().catch(() => {});
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}
