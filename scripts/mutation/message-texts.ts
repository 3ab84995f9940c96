// Keeps Stryker out of the words of a message. A string with no space, such as a kind, a reason or an id, is mutated.

import { declareValuePlugin, PluginKind } from '@stryker-mutator/api/plugin';

interface Node {
  readonly type: string;
  readonly value?: string;
  readonly quasis?: readonly { readonly value: { readonly raw: string } }[];
}

function isText({ type, value, quasis = [] }: Node): boolean {
  if (type === 'StringLiteral') return value === '' || / /.test(value ?? '');
  return type === 'TemplateLiteral' && quasis.some((part) => / /.test(part.value.raw));
}

export const strykerPlugins = [
  declareValuePlugin(PluginKind.Ignore, 'message-texts', {
    shouldIgnore: (path) => (isText((path as { node: Node }).node) ? 'a message text' : undefined),
  }),
];
