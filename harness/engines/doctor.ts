import { withScratch } from '../../host/lifetime.ts';
import { installCommand, locate, type Need, needs, requirementOf } from '../../host/programs.ts';
import { tryTool } from '../../host/tools.ts';
import { hasKvm } from './qemu/process.ts';

interface Tool {
  readonly name: Need;
  readonly purpose: string;
  readonly required: boolean;
  readonly found: boolean;
  readonly path?: string;
  readonly version?: string;
}

/** What is installed. The programs that nothing works without are run, too. */
export async function diagnose(): Promise<{ ok: boolean; tools: Tool[]; kvm: boolean; install?: string }> {
  const tools = await Promise.all(
    needs.map(async (name): Promise<Tool> => {
      const { purpose, required = false } = requirementOf(name);
      const path = locate(name);
      const ran =
        path && required ? await withScratch((cwd) => tryTool(path, ['--version'], { cwd, seconds: 10 })) : undefined;
      return {
        name,
        purpose,
        required,
        found: ran?.ok ?? path !== undefined,
        path,
        version: ran?.ok ? ran.output.split('\n')[0] : undefined,
      };
    }),
  );
  const missing = tools.filter(({ found }) => !found);
  return {
    ok: !missing.some(({ required }) => required),
    tools,
    kvm: hasKvm(),
    install: missing.length > 0 ? installCommand(missing.map(({ name }) => name)) : undefined,
  };
}
