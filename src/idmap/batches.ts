import { SidbridgeError } from "../identity/errors.js";
import { type Unavailable, unavailable } from "../identity/lookup.js";

/** One answer for each item, even from work that throws or miscounts. */
export async function answerEach<Item, Answer>(
  items: readonly Item[],
  work: () => readonly Answer[] | Promise<readonly Answer[]>,
): Promise<readonly (Answer | Unavailable)[]> {
  if (items.length === 0) return [];
  try {
    const answers = await work();
    if (answers.length === items.length) return answers;
    throw new SidbridgeError("bad-backend", `the back end gave ${answers.length} answers to ${items.length} questions`);
  } catch (cause) {
    const failure = unavailable(cause);
    return items.map(() => failure);
  }
}

/** Splits items by a key, works on all parts at once, and puts the answers back into the items' order. */
export async function byPart<Item, Key, Answer>(
  items: readonly Item[],
  keyOf: (item: Item) => Key,
  work: (key: Key, part: readonly Item[]) => Answer[] | Promise<Answer[]>,
): Promise<Answer[]> {
  const keys = items.map(keyOf);
  // Nearly every call is for one domain, and an enumeration makes many.
  if (keys.length > 0 && keys.every((key) => key === keys[0])) return work(keys[0] as Key, items);
  const parts = new Map<Key, { items: Item[]; places: number[] }>();
  for (const [index, item] of items.entries()) {
    const key = keys[index] as Key;
    const part = parts.get(key) ?? { items: [], places: [] };
    if (part.items.length === 0) parts.set(key, part);
    part.items.push(item);
    part.places.push(index);
  }
  const answers = new Array<Answer>(items.length);
  await Promise.all(
    [...parts].map(async ([key, part]) => {
      const results = await work(key, part.items);
      for (const [index, place] of part.places.entries()) answers[place] = results[index] as Answer;
    }),
  );
  return answers;
}

/** Replaces the answers that `pick` selects with those of a second step, which gets the selected items at once. */
export async function retryWhere<Item, Answer>(
  items: readonly Item[],
  answers: readonly Answer[],
  pick: (answer: Answer, item: Item) => boolean,
  work: (picked: Item[]) => readonly Answer[] | Promise<readonly Answer[]>,
): Promise<(Answer | Unavailable)[]> {
  const chosen = items.map((item, index) => pick(answers[index] as Answer, item));
  const picked = items.filter((_, index) => chosen[index]);
  const replacements = await answerEach(picked, () => work(picked));
  let next = 0;
  return answers.map((answer, index) => (chosen[index] ? (replacements[next++] as Answer | Unavailable) : answer));
}

/** Answers each item on its own, so that a failure on one spoils no other. */
export function oneByOne<Item, Answer>(items: readonly Item[], work: (item: Item) => Answer): (Answer | Unavailable)[] {
  return items.map((item) => {
    try {
      return work(item);
    } catch (cause) {
      return unavailable(cause);
    }
  });
}
