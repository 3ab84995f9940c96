#!/bin/sh
# Runs scripts/NAME.ts, after installing the npm packages if they are missing or older than the lock file.
# Everything but the script's own output goes to standard error.
set -eu
cd "$(dirname "$0")/.."

if [ ! -x node_modules/.bin/tsx ] || [ package-lock.json -nt node_modules/.package-lock.json ]; then
  echo "gdtlab: installing npm packages" >&2
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error </dev/null >/dev/null
fi

script=$1
shift
exec node --import tsx "scripts/$script.ts" "$@"
