# shellcheck shell=bash
# Installs what package.json pins, outside the checkout, and names the folder in CUTTLE_NODE_PACKAGES. Source it
# from the top of the checkout.

command -v npm >/dev/null || {
  echo "npm is missing; install Node.js 20.19 or later" >&2
  exit 1
}
CUTTLE_NODE_PACKAGES=${CUTTLE_E2E_CACHE:-/opt/cuttle-e2e}/npm
export CUTTLE_NODE_PACKAGES PATH=$CUTTLE_NODE_PACKAGES/node_modules/.bin:$PATH
mkdir -p "$CUTTLE_NODE_PACKAGES"
if ! cmp --silent package.json "$CUTTLE_NODE_PACKAGES/installed.json"; then
  cp package.json "$CUTTLE_NODE_PACKAGES"
  npm install --prefix "$CUTTLE_NODE_PACKAGES" --ignore-scripts --no-audit --no-fund --loglevel error
  cp package.json "$CUTTLE_NODE_PACKAGES/installed.json"
fi
