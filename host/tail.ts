/** The end of a stream of text, however long the stream is. */
export class Tail {
  text = '';
  /** How much has arrived in all. */
  length = 0;

  constructor(private readonly size: number) {}

  add(more: string): void {
    this.text += more;
    this.length += more.length;
    if (this.text.length >= 2 * this.size) this.text = this.text.slice(-this.size);
  }

  clear(): void {
    this.text = '';
  }
}
