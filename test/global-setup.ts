import tmp from 'tmp';

export default function setup() {
  const folder = tmp.dirSync({ prefix: 'gt', unsafeCleanup: true });
  process.env.GDTLAB_TEST_FOLDER = folder.name;
  return () => folder.removeCallback();
}
