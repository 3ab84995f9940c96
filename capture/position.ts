/**
 * A point in a run, which counts up. The history and the execution record share it: in a replay it is the number of
 * entries that the record had by then. Where no record is kept, it counts what the engine has shown.
 */
export type Position = number;
