/** `; did you mean "x"?` for the known word that is nearest to a misspelt one, or nothing. */
export function didYouMean(word: string, known: readonly string[]): string {
  const [best] = known
    .map((candidate) => ({
      candidate,
      cost: distance(plain(word), plain(candidate)) / (isNear(word, [candidate]) ? 2 : 1),
    }))
    .sort((a, b) => a.cost - b.cost);
  return best && best.cost <= Math.max(2, Math.min(word.length, 64) / 3) && best.cost < word.length
    ? `; did you mean "${best.candidate}"?`
    : '';
}

/** Whether one slip of the keys, or another style of name, makes it a known word. */
export function isNear(word: string, known: readonly string[]): boolean {
  const letters = (text: string): string => [...plain(text)].sort().join('');
  return known.some(
    (each) =>
      letters(each) === letters(word) ||
      (Math.max(word.length, each.length) > 4 && distance(plain(word), plain(each)) < 2),
  );
}

const plain = (text: string): string => text.slice(0, 64).toLowerCase().replace(/[-_]/g, '');

/** Levenshtein distance. */
function distance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (const [line, letter] of [...from].entries()) {
    const next = [line + 1];
    for (const [column, other] of [...to].entries()) {
      next.push(
        Math.min((next[column] ?? 0) + 1, (row[column + 1] ?? 0) + 1, (row[column] ?? 0) + Number(letter !== other)),
      );
    }
    row = next;
  }
  return row.at(-1) ?? 0;
}
