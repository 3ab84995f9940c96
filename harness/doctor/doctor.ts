import { briefly, EnvironmentError } from '../../errors/errors.ts';
import { installCommand, locate, type Need, needs, requirementOf } from '../../host/programs.ts';
import { withScratch } from '../../host/scratch.ts';
import { tryTool } from '../../host/tools.ts';
import { presets } from '../../tables/presets.ts';
import { boot } from '../boot/boot.ts';

interface Tool {
  readonly name: Need;
  readonly purpose: string;
  readonly required: boolean;
  readonly found: boolean;
  readonly path?: string;
  readonly version?: string;
}

interface EngineState {
  readonly name: 'qemu' | 'bochs' | 'kvm';
  readonly works: boolean;
  readonly problem?: string;
}

interface Diagnosis {
  readonly ok: boolean;
  readonly tools: Tool[];
  readonly engines: EngineState[];
  readonly kvm: boolean;
  readonly install?: string;
}

/** Boots a table that is known to be right. */
async function tried(name: EngineState['name']): Promise<EngineState> {
  try {
    const { ok, findings } = await boot(presets.long(), {
      ...(name === 'kvm' ? { accel: name } : { engine: name }),
      cold: true,
    });
    return { name, works: ok, problem: ok ? undefined : `it fails a correct table with ${findings[0]?.rule}` };
  } catch (error) {
    if (!(error instanceof EnvironmentError)) throw error;
    return { name, works: false, problem: briefly(error) };
  }
}

/** What is installed, and whether each engine can run the stub. */
export async function diagnose(): Promise<Diagnosis> {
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
  const engines = await Promise.all((['qemu', 'bochs', 'kvm'] as const).map(tried));
  const [qemu, bochs, kvm] = engines.map(({ works }) => works);
  return {
    ok: qemu === true && !missing.some(({ required }) => required),
    tools: tools.map((tool) => (tool.name === 'bochs' && qemu && !bochs ? { ...tool, found: false } : tool)),
    engines,
    kvm: kvm === true,
    install: missing.length > 0 ? installCommand(missing.map(({ name }) => name)) : undefined,
  };
}
