/** The end of a stream of text, however long the stream is. */
export class Tail {
  text = '';
  /** How much has arrived in all. */
  length = 0;
  private pinned = '';

  /** The text around the last `mark` outlives the rest, in `marked`. */
  constructor(
    private readonly size: number,
    private readonly mark?: string,
  ) {}

  get marked(): string {
    return this.mark && !this.text.includes(this.mark) ? this.pinned : this.text;
  }

  add(more: string): void {
    this.text += more;
    this.length += more.length;
    if (this.text.length < 2 * this.size) return;
    const last = this.mark ? this.text.lastIndexOf(this.mark) : -1;
    if (last >= 0) this.pinned = this.text.slice(Math.max(0, last - this.size / 2), last + this.size / 2);
    this.text = this.text.slice(-this.size);
  }

  clear(): void {
    this.text = '';
    this.pinned = '';
  }
}
