/** Something that was not looked at. */
export interface Unchecked {
  readonly what: string;
  readonly why: string;
}
