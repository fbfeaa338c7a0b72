// It compiles only if the types that are generated from the API's description say what a commit and an error hold.

import type { paths } from "./api";

type Answers = paths["/v1/commits"]["get"]["responses"];
type Commit = Answers[200]["content"]["application/x-ndjson"];

export function voidPositions(commit: Commit): number[] {
  return (commit.sealed ?? []).filter((sealed) => sealed.void).map((sealed) => sealed.position);
}

export function link(commit: Commit): [number, string, string[]] {
  // @ts-expect-error A commit is not `any`.
  void commit.height;
  return [commit.index, commit.previous, commit.transactions];
}

export function cause(answer: Answers[410] | paths["/v1/batches"]["post"]["responses"][429]): string {
  return answer.content["application/json"].error;
}
